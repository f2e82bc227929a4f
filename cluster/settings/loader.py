"""Reads the settings. Arguments override TANDEM_* variables, which override a YAML file."""

import difflib
import logging
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from pydantic import BaseModel, ValidationError

from cluster.settings.schema import Settings, SettingsError
from deployments.api.keys import parse_keys
from inference.models.sources.resolve import DEFAULT_DRAFT, DEFAULT_MODEL
from protocol.files import read_text

logger = logging.getLogger(__name__)
PREFIX = "TANDEM_"
# For these unknown keys, the setting with the nearest spelling is not the one that the user meant.
_SUGGESTIONS = {"model": "verify.model"}
_MODEL_KEYS = ("verify.model", "draft.model")
_DEMO_REPLACEMENTS = {
    "demo": DEFAULT_MODEL,
    "demo-q4": DEFAULT_MODEL,
    "demo-wide": DEFAULT_MODEL,
    "demo-draft": DEFAULT_DRAFT,
}
# Kubernetes sets variables like these for every Service whose name starts with "tandem".
_SERVICE_LINK = re.compile(r"_SERVICE_(HOST|PORT)|_PORT_\d+_(TCP|UDP)|_PORT=(tcp|udp)://")
_QUOTED_OR_NO_BREAK = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[\u00a0\u2007\u202f]""")


def defaults(model: type[BaseModel] = Settings, prefix: str = "") -> dict[str, Any]:
    """Returns each setting's default, by its dotted key."""
    found: dict[str, Any] = {}
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            found |= defaults(field.annotation, f"{prefix}{name}.")
        else:
            found[prefix + name] = field.default
    return found


KEYS = tuple(defaults())


def load_settings(args: Mapping[str, Any], environment: Mapping[str, str]) -> Settings:
    """Merges the three sources and validates the result. Raises SettingsError, which names the setting."""
    args = dict(args)
    variables = _tandem_variables(environment)
    variables.pop("invite", None)  # TANDEM_INVITE is for `tandem join`.
    file_from_variable = variables.pop("config", None)
    file = args.pop("config", file_from_variable)

    values = _read_file(Path(file).expanduser()) if file else {}
    values |= _flatten(variables, f"the {PREFIX}* variables")
    values |= _flatten(args, "the arguments")
    if "api_key" in values and values["api_key"] is None:
        if "api_key" in variables:
            raise SettingsError(f"api_key has no value, but {PREFIX}API_KEY is set. Remove one of the two.")
        logger.warning("api_key is there but has no value, so it sets no key.")

    old_names = _migrate_demo_models(values)
    settings = _validate(values)
    if old_name := old_names.get("verify.model"):  # Clients still ask for the model by its old name.
        settings.aliases = [*settings.aliases, old_name]
    return settings


def _tandem_variables(environment: Mapping[str, str]) -> dict[str, str]:
    """Returns Tandem's variables by dotted key, so that TANDEM_VERIFY__MODEL becomes `verify.model`."""
    return {
        name.removeprefix(PREFIX).lower().replace("__", "."): value
        for name, value in environment.items()
        if name.startswith(PREFIX) and not _SERVICE_LINK.search(f"{name}={value}")
    }


class _StrictLoader(yaml.SafeLoader):
    """Refuses a mapping that repeats a key, of which PyYAML would silently take the last value."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = [str(key.value) for key, _ in node.value]
        if repeated := next((name for name in names if names.count(name) > 1), None):
            raise yaml.YAMLError(f"the key {repeated!r} appears twice")
        return super().construct_mapping(node, deep)


def _plain_spaces(text: str) -> str:
    """Replaces the no-break spaces outside quotes. Pasted text has them, and YAML takes them for letters."""
    return _QUOTED_OR_NO_BREAK.sub(lambda match: match[1] or " ", text)


def _read_file(file: Path) -> dict[str, Any]:
    try:
        content = yaml.load(_plain_spaces(read_text(file)), _StrictLoader) or {}
    except yaml.YAMLError as error:
        raise SettingsError(f"{file} is not valid YAML: {error}") from None
    except ValueError as error:
        raise SettingsError(str(error)) from None
    if not isinstance(content, dict):
        raise SettingsError(f"{file} must hold keys and values, such as `policy: adaptive`.")
    return _flatten(content, str(file))


class _Entry(NamedTuple):
    """One setting, as its source has it."""

    path: tuple[str, ...]  # This is ("verify", "model") if it is nested, and ("verify.model",) if not.
    value: Any

    @property
    def key(self) -> str:
        return ".".join(self.path)

    def as_written(self) -> str:
        """Returns it in YAML's inline form, such as `verify: {model: a}`, with any API key hidden."""
        value = "..." if self.key.startswith("api_key") else self.value
        *sections, name = self.path
        text = f"{name}: {value}"
        for section in reversed(sections):
            text = f"{section}: {{{text}}}"
        return text


def _flatten(content: Mapping[Any, Any], source: str) -> dict[str, Any]:
    """Returns a source's values by dotted key, and warns of a setting that it has in two forms."""
    entries: dict[str, _Entry] = {}
    for entry in _entries(content, source):
        if earlier := entries.get(entry.key):
            logger.warning(
                "%s has both `%s` and `%s`. The second holds.",
                source,
                earlier.as_written(),
                entry.as_written(),
            )
        entries[entry.key] = entry
    return {key: entry.value for key, entry in entries.items()}


def _entries(content: Mapping[Any, Any], source: str, parents: tuple[str, ...] = ()) -> Iterator[_Entry]:
    """Yields each setting, at any depth. Raises SettingsError for an unknown key."""
    for name, value in content.items():
        path = (*parents, str(name))
        key = ".".join(path)
        if key == "api_keys":  # Each named key is a setting of its own, so that any source can add one.
            for key_name, secret in _api_keys(value, source).items():
                yield _Entry((*path, str(key_name)), secret)
        elif key in KEYS or key.rpartition(".")[0] == "api_keys":
            yield _Entry(path, value)
        elif isinstance(value, Mapping):
            yield from _entries(value, source, path)
        elif not _is_empty_section(key, value):
            suggestion = _SUGGESTIONS.get(key) or difflib.get_close_matches(key, KEYS, n=1, cutoff=0)[0]
            raise SettingsError(f"Unknown setting {key!r} in {source}. Did you mean {suggestion!r}?")


def _is_empty_section(key: str, value: Any) -> bool:
    return value is None and any(known.startswith(f"{key}.") for known in KEYS)


def _api_keys(value: Any, source: str) -> Mapping[Any, Any]:
    """Returns the keys by name. `api_keys` may be a mapping, or text with NAME=KEY pairs."""
    if value and isinstance(value, Mapping):
        return value
    try:
        return parse_keys(str(value or ""))
    except ValueError as error:
        raise SettingsError(f"Bad api_keys in {source}: {error}.") from None


def _migrate_demo_models(values: dict[str, Any]) -> dict[str, str]:
    """Replaces the `demo` models, which stored settings may name. Returns the old names that it replaced."""
    old_names = {}
    for key in _MODEL_KEYS:
        name = str(values.get(key))
        if name in _DEMO_REPLACEMENTS:
            old_names[key] = name
            values[key] = _DEMO_REPLACEMENTS[name]
            logger.warning("%s=%s has been removed, so Tandem takes %s instead.", key, name, values[key])
    return old_names


def _validate(values: Mapping[str, Any]) -> Settings:
    """Builds the settings from values by dotted key."""
    nested: dict[str, Any] = {}
    for key, value in values.items():
        section, _, name = key.rpartition(".")
        if section:
            nested.setdefault(section, {})[name] = value
        else:
            nested[name] = value
    try:
        return Settings.model_validate(nested)
    except ValidationError as error:
        reasons = []
        for detail in error.errors():
            key = ".".join(map(str, detail["loc"])) or "settings"
            reasons.append(f"{key}: {detail['msg'].removeprefix('Value error, ')}.")
        raise SettingsError("Bad " + " ".join(reasons)) from None
