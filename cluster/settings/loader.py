"""Settings: defaults, then a YAML file, then TANDEM_* variables, then arguments."""

import difflib
import logging
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from cluster.settings.schema import AUTO, OFF, Settings, SettingsError, Speculation, StageSettings
from deployments.api.keys import parse_keys
from inference.models.sources.resolve import DEFAULT_DRAFT, DEFAULT_MODEL
from protocol.files import read_text

__all__ = [
    "AUTO",
    "KEYS",
    "OFF",
    "Settings",
    "SettingsError",
    "Speculation",
    "StageSettings",
    "load_settings",
]

logger = logging.getLogger(__name__)
PREFIX = "TANDEM_"
_LIKELIEST = {"model": "verify.model"}  # where the nearest spelling is not the likeliest meaning
_MODEL_KEYS = ("verify.model", "draft.model")
_DEMO_MODELS = dict.fromkeys(("demo", "demo-q4", "demo-wide"), DEFAULT_MODEL) | {"demo-draft": DEFAULT_DRAFT}
# Kubernetes sets these for every Service whose name starts with "tandem".
_SERVICE_LINK = re.compile(r"_SERVICE_(HOST|PORT)|_PORT_\d+_(TCP|UDP)|_PORT=(tcp|udp)://")
_QUOTED_OR_NO_BREAK = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[\u00a0\u2007\u202f]""")


def _keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from _keys(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name


KEYS = tuple(_keys(Settings))


def _named_keys(given: Any, source: str) -> Mapping[Any, Any]:
    try:
        return given if isinstance(given, Mapping) and given else parse_keys(str(given or ""))
    except ValueError as error:
        raise SettingsError(f"Bad api_keys in {source}: {error}.") from None


def _entries(
    given: Mapping[Any, Any], source: str, parents: tuple[str, ...] = ()
) -> Iterator[tuple[Any, ...]]:
    """Each setting's path as it is written, and then its value."""
    for name, value in given.items():
        path = (*parents, str(name))
        key = ".".join(path)
        if key == "api_keys":  # each is a setting of its own, so that any source can add to them
            yield from (((*path, str(own)), each) for own, each in _named_keys(value, source).items())
        elif key in KEYS or key.rpartition(".")[0] == "api_keys":
            yield path, value
        elif isinstance(value, Mapping):
            yield from _entries(value, source, path)
        elif value is not None or not any(known.startswith(f"{key}.") for known in KEYS):
            nearest = _LIKELIEST.get(key) or difflib.get_close_matches(key, KEYS, 1, 0)[0]
            raise SettingsError(f"Unknown setting {key!r} in {source}. Did you mean {nearest!r}?")


def _flatten(given: Mapping[Any, Any], source: str) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    spellings: dict[str, str] = {}
    for path, value in _entries(given, source):
        key = ".".join(path)
        shown = "..." if key.startswith("api_key") else value
        spelling = ": {".join(path) + f": {shown}" + "}" * (len(path) - 1)
        if key in flat:
            logger.warning("%s has both `%s` and `%s`. The second holds.", source, spellings[key], spelling)
        flat[key], spellings[key] = value, spelling
    return flat


class _StrictLoader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = [str(key.value) for key, _ in node.value]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise yaml.YAMLError(f"the key {twice!r} appears twice")
        return super().construct_mapping(node, deep)


def _plain_spaces(text: str) -> str:
    """Web pages and word processors leave no-break spaces, which YAML takes for letters. Quoted ones stay."""
    return _QUOTED_OR_NO_BREAK.sub(lambda found: found[1] or " ", text)


def _from_file(file: Path) -> dict[str, Any]:
    try:
        content = yaml.load(_plain_spaces(read_text(file)), _StrictLoader) or {}
    except yaml.YAMLError as error:
        raise SettingsError(f"{file} is not valid YAML: {error}") from None
    except ValueError as error:
        raise SettingsError(str(error)) from None
    if not isinstance(content, dict):
        raise SettingsError(f"{file} must hold keys and values, such as `policy: adaptive`.")
    return _flatten(content, str(file))


def _migrate_demo_models(flat: dict[str, Any]) -> dict[str, str]:
    """Replaces the `demo` models, which stored settings may name. Returns the old names that it replaced."""
    old_names = {key: name for key in _MODEL_KEYS if (name := str(flat.get(key))) in _DEMO_MODELS}
    for key, name in old_names.items():
        flat[key] = _DEMO_MODELS[name]
        logger.warning("%s=%s has been removed, so Tandem takes %s instead.", key, name, flat[key])
    return old_names


def load_settings(args: Mapping[str, Any], environment: Mapping[str, str]) -> Settings:
    args = dict(args)
    variables = {
        name.removeprefix(PREFIX).lower().replace("__", "."): value
        for name, value in environment.items()
        if name.startswith(PREFIX) and not _SERVICE_LINK.search(f"{name}={value}")
    }
    default_file = variables.pop("config", None)
    variables.pop("invite", None)  # which is for `tandem join`
    file = args.pop("config", default_file)
    flat = _from_file(Path(file).expanduser()) if file else {}
    flat |= _flatten(variables, f"the {PREFIX}* variables") | _flatten(args, "the arguments")
    if flat.get("api_key", "") is None:
        if "api_key" in variables:
            raise SettingsError(f"api_key has no value, but {PREFIX}API_KEY is set. Remove one of the two.")
        logger.warning("api_key is there but has no value, so it sets no key.")

    old_names = _migrate_demo_models(flat)
    nested: dict[str, Any] = {}
    for key, value in flat.items():
        section, _, name = key.rpartition(".")
        (nested.setdefault(section, {}) if section else nested)[name] = value
    try:
        settings = Settings.model_validate(nested)
    except ValidationError as error:
        reasons = (
            f"{'.'.join(map(str, detail['loc'])) or 'settings'}: "
            f"{detail['msg'].removeprefix('Value error, ')}."
            for detail in error.errors()
        )
        raise SettingsError("Bad " + " ".join(reasons)) from None
    if old_name := old_names.get("verify.model"):  # Clients still ask for the model by its old name.
        settings.aliases = [*settings.aliases, old_name]
    return settings
