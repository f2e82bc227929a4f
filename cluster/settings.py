"""Settings: defaults, then a YAML file, then TANDEM_* variables, then arguments."""

import difflib
import logging
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import yaml
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    ValidationError,
    model_validator,
)

from deployments.api.limits import Limits
from inference.models import ModelError
from inference.models.distilled import read_draft_config
from inference.models.sources import DEFAULT_DRAFT, DEFAULT_MODEL, DEMO_DRAFT, LOOKUP, weights_path
from policies import PolicyName
from protocol import LONGEST_DRAFT, MOST_DRAFTERS
from protocol.files import read_text

logger = logging.getLogger(__name__)
PREFIX = "TANDEM_"
_LIKELIEST = {"model": "verify.model"}  # where the nearest spelling is not the likeliest meaning
AUTO = "auto"
_DRAFTS = {DEFAULT_MODEL: DEFAULT_DRAFT, "demo": DEMO_DRAFT, "demo-q4": DEMO_DRAFT, "demo-wide": "demo"}
# Kubernetes sets these for every Service whose name starts with "tandem".
_SERVICE_LINK = re.compile(r"_SERVICE_(HOST|PORT)|_PORT_\d+_(TCP|UDP)|_PORT=(tcp|udp)://")
_QUOTED_OR_NO_BREAK = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[\u00a0\u2007\u202f]""")


class SettingsError(ValueError):
    pass


def _names(given: Any) -> Any:
    if not isinstance(given, str):
        return given
    return [name.strip() for name in given.split(",") if name.strip()]


def _is_for_demo(draft: str | None) -> bool:
    """Settings of earlier releases may name such a draft and no verifier, as `demo` was the default."""
    if not draft or draft == DEMO_DRAFT:
        return bool(draft)
    try:
        given, shipped = map(read_draft_config, (Path(draft).expanduser(), weights_path(DEMO_DRAFT)))
    except (ModelError, OSError):
        return False  # checking the pair will say why
    return bool(given and shipped and given.model_fingerprint == shipped.model_fingerprint)


def _fields(given: Any) -> Any:
    """So that plain `StageSettings` will do for the verifier."""
    return given.model_dump(exclude_unset=True) if isinstance(given, BaseModel) else given


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class StageSettings(_Section):
    model: Annotated[str, Field(min_length=1)] | None = None
    engine: Literal["torch", "vllm"] = "torch"
    device: Literal["auto", "cpu", "cuda"] = "auto"
    dtype: Literal["auto", "float16", "bfloat16", "float32", "int8", "int4"] = "auto"
    threads: PositiveInt | None = None
    kv_memory_mb: PositiveFloat | None = None
    kv_dtype: Literal["auto", "int8"] = "auto"
    prefix_cache: bool = True
    prefix_cache_dir: Annotated[str, Field(min_length=1)] | None = None
    prefix_cache_mb: PositiveFloat = 4096

    @model_validator(mode="after")
    def _has_a_cache_to_keep(self) -> Self:
        if self.prefix_cache_dir and not self.prefix_cache:
            raise ValueError("prefix_cache_dir needs prefix_cache=true")
        return self


class _VerifySettings(StageSettings):
    tensor_parallel: Annotated[int, Field(ge=1, le=64)] = 1


class Speculation(_Section):
    length: Annotated[int, Field(ge=0, le=LONGEST_DRAFT)] | None = None
    max_length: Annotated[int, Field(ge=1, le=LONGEST_DRAFT)] = 8
    private_seeds: bool = True
    branches: bool = True


class Guests(_Section):
    invite: bool = False
    host: str | None = None  # to listen on; by default every interface
    port: Annotated[int, Field(ge=1, le=65_535)] | None = None  # by default the one after `port`
    addresses: Annotated[list[str], BeforeValidator(_names)] = []  # for the invite; by default this machine's


class Settings(_Section):
    version: Annotated[Literal[1], BeforeValidator(lambda given: 1 if given == "1" else given)] = 1
    verify: Annotated[_VerifySettings, BeforeValidator(_fields)] = Field(default_factory=_VerifySettings)
    draft: StageSettings = Field(default_factory=StageSettings)
    policy: PolicyName = "adaptive"
    speculation: Speculation = Speculation()
    window_ms: Annotated[float, Field(ge=0, le=10_000)] = 5
    lanes: Annotated[int, Field(ge=1, le=32)] = 1
    drafters: Annotated[int, Field(ge=1, le=MOST_DRAFTERS)] = 1
    await_drafters: bool = True
    guests: Guests = Guests()
    api_key: Annotated[SecretStr, Field(min_length=1)] | None = None
    aliases: Annotated[list[str], BeforeValidator(_names)] = []
    cors_origins: Annotated[list[str], BeforeValidator(_names)] = []
    sampling_defaults: Literal["openai", "model"] = "openai"
    split_reasoning: bool = False
    parse_control_tokens: bool = False
    unknown_fields: Literal["refuse", "ignore"] = "refuse"
    host: str | None = None
    port: Annotated[int, Field(ge=1, le=65_535)] | None = None
    limits: Limits = Limits()
    placement_s: Annotated[float, Field(ge=0)] = 5
    recovery_s: PositiveFloat = 120
    drain_s: PositiveFloat = 25

    _asked_for_draft: str | None = None

    @property
    def asked_for_draft(self) -> str | None:
        """`draft.model` as it was given."""
        return self._asked_for_draft

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._asked_for_draft = self.draft.model
        self.verify.model = self.verify.model or ("demo" if _is_for_demo(self.draft.model) else DEFAULT_MODEL)
        default_draft = _DRAFTS.get(self.verify.model, LOOKUP)
        if default_draft in (DEMO_DRAFT, DEFAULT_DRAFT) and self.draft.engine == "vllm":  # which can't run it
            default_draft = "demo" if default_draft == DEMO_DRAFT else DEFAULT_MODEL
        if not self.draft.model or (self.draft.model == AUTO and default_draft != LOOKUP):
            self.draft.model = default_draft
        for name, stage in (("verify", self.verify), ("draft", self.draft)):
            if stage.dtype in ("int8", "int4") and stage.engine == "vllm":
                raise ValueError(f"{name}.dtype={stage.dtype} needs {name}.engine=torch")
        if self.verify.tensor_parallel > 1 and self.verify.engine != "vllm":
            raise ValueError("verify.tensor_parallel needs verify.engine=vllm")
        length = self.speculation.length
        if length and self.policy == "autoregressive":
            raise ValueError("policy=autoregressive drafts nothing, so it takes no speculation.length")
        if (
            length
            and "max_length" in self.speculation.model_fields_set
            and length > self.speculation.max_length
        ):
            raise ValueError("speculation.length is above speculation.max_length")
        if self.policy == "fixed-length" and length is None:
            self.speculation.length = min(7, self.speculation.max_length)
        self._check_fleet()
        return self

    def _check_fleet(self) -> None:
        invite = self.guests.invite
        if self.guests.model_fields_set and "invite" not in self.guests.model_fields_set:
            raise ValueError("guests.* have no effect without --invite, or guests.invite=true")
        if not invite and self.drafters == 1:
            return
        asked = "--invite" if invite else f"drafters={self.drafters}"
        if self.draft.model == LOOKUP:
            raise ValueError(
                f"{asked} needs a draft model for the other machines to run: give one with --draft"
            )
        if self.policy != "adaptive" or self.speculation.length == 0:
            raise ValueError(f"{asked} needs policy=adaptive with drafts, as no other uses a second drafter")
        if invite and not self.speculation.private_seeds:
            raise ValueError(
                f"{asked} needs speculation.private_seeds, or a guest could bias the sampled text"
            )


def _keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from _keys(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name


KEYS = tuple(_keys(Settings))


def _entries(
    given: Mapping[Any, Any], source: str, parents: tuple[str, ...] = ()
) -> Iterator[tuple[Any, ...]]:
    """Each setting's path as it is written, and then its value."""
    for name, value in given.items():
        path = (*parents, str(name))
        key = ".".join(path)
        if key in KEYS:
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
        shown = "..." if key == "api_key" else value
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
        logger.warning("api_key is there but has no value, so Tandem serves with no key.")

    nested: dict[str, Any] = {}
    for key, value in flat.items():
        section, _, name = key.rpartition(".")
        (nested.setdefault(section, {}) if section else nested)[name] = value
    try:
        return Settings.model_validate(nested)
    except ValidationError as error:
        reasons = (
            f"{'.'.join(map(str, detail['loc'])) or 'settings'}: "
            f"{detail['msg'].removeprefix('Value error, ')}."
            for detail in error.errors()
        )
        raise SettingsError("Bad " + " ".join(reasons)) from None
