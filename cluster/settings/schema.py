"""Every setting, with its default and its allowed values. docs/settings.md describes them."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from deployments.api.access import Access
from deployments.api.keys import DEFAULT_NAME
from deployments.api.keys_file import NAME_PATTERN
from deployments.api.limits import Limits
from deployments.api.request_log import Style
from inference.models.sources.resolve import BUILT_IN, DEFAULT_DRAFT, DEFAULT_MODEL, LOOKUP
from policies.names import PolicyName
from protocol.messages import MAX_DRAFT_LENGTH, MAX_DRAFTERS

AUTO = "auto"
OFF = "off"
DEFAULT_HOST = "127.0.0.1"
DEFAULT_PORT = 8000


class SettingsError(ValueError):
    """The settings can't be used. The message tells the user what to change."""


def _strip(value: Any) -> Any:
    return value.strip() if isinstance(value, str) else value


def _split_at_commas(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return [name.strip() for name in value.split(",") if name.strip()]


def _restore_off(value: Any) -> Any:
    """Undoes YAML's reading of the word `off` as false."""
    return OFF if value is False else value


def _absolute(path: str) -> str:
    """Replicas start in another folder. Links are kept, as Kubernetes updates a secret by replacing one."""
    return str(Path(path).expanduser().absolute())


def _check_host_name(name: str) -> str:
    if not re.fullmatch(r"[\w.*-]+", name):
        raise ValueError(f"{name!r} is not a host name. Leave out any scheme, port and path")
    return name


_Key = Annotated[SecretStr, BeforeValidator(_strip), Field(min_length=1)]
_HostName = Annotated[str, AfterValidator(_check_host_name)]
_KeyName = Annotated[str, Field(pattern=f"^{NAME_PATTERN}$")]
_Names = Annotated[list[str], BeforeValidator(_split_at_commas)]


class _Section(BaseModel):
    """A group of settings. It refuses unknown keys, and accepts a fixed choice in any letter case."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _lower_case_choice(cls, value: Any, field: ValidationInfo) -> Any:
        choices = get_args(cls.model_fields[str(field.field_name)].annotation)
        if field.field_name in ("model", "head") and not Path(str(value)).exists():
            choices = (AUTO, OFF, *BUILT_IN)
        return value.lower() if isinstance(value, str) and value.lower() in choices else value


class StageSettings(_Section):
    """The settings that both stages have, under `draft` and `verify`."""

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
    def _check_prefix_cache(self) -> Self:
        if self.prefix_cache_dir and not self.prefix_cache:
            raise ValueError("prefix_cache_dir needs prefix_cache=true")
        return self


class DraftSettings(StageSettings):
    reads_prompts: bool = True


class _VerifySettings(StageSettings):
    tensor_parallel: Annotated[int, Field(ge=1, le=64)] = 1
    pipeline_parallel: Annotated[int, Field(ge=1, le=64)] = 1
    head: Annotated[str, BeforeValidator(_restore_off), Field(min_length=1)] = AUTO


class Speculation(_Section):
    length: Annotated[int, Field(ge=0, le=MAX_DRAFT_LENGTH)] | None = None
    max_length: Annotated[int, Field(ge=1, le=MAX_DRAFT_LENGTH)] = 8
    private_seeds: bool = True
    branches: bool = True


class Guests(_Section):
    invite: bool = False
    trusted: bool = False
    host: str | None = None  # By default, the guest listener takes every interface.
    port: Annotated[int, Field(ge=1, le=65_535)] | None = None  # The default is the HTTP port plus one.
    addresses: _Names = []  # The invite lists these, or else this machine's addresses.

    @model_validator(mode="after")
    def _invite_trusted_guests(self) -> Self:
        if self.trusted and not self.invite:
            if "invite" in self.model_fields_set:
                raise ValueError("guests.trusted has no effect with guests.invite=false")
            self.invite = True
        return self


class Pooling(_Section):
    """The settings under `embedding` and `reranking`."""

    model: Annotated[str, Field(min_length=1)] | None = None
    threads: PositiveInt | None = None

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        if self.threads and not self.model:
            raise ValueError("threads has no effect without a model")
        return self


class Log(_Section):
    requests: Annotated[Style, BeforeValidator(_restore_off)] = "plain"
    dir: Annotated[str, Field(min_length=1)] | None = None


class Settings(_Section):
    """All the settings. Validation also fills in the defaults that depend on other settings."""

    version: Annotated[Literal[1], BeforeValidator(lambda value: 1 if value == "1" else value)] = 1
    verify: _VerifySettings = Field(default_factory=_VerifySettings)
    draft: DraftSettings = Field(default_factory=DraftSettings)
    embedding: Pooling = Pooling()
    reranking: Pooling = Pooling()
    policy: PolicyName = "adaptive"
    speculation: Speculation = Speculation()
    window_ms: Annotated[float, Field(ge=0, le=10_000)] = 5
    lanes: Annotated[int, Field(ge=1, le=32)] = 1
    drafters: Annotated[int, Field(ge=1, le=MAX_DRAFTERS)] = 1
    await_drafters: bool = True
    guests: Guests = Guests()
    api_key: _Key | None = None
    api_keys: dict[_KeyName, _Key] = {}
    api_keys_file: Annotated[str, Field(min_length=1), AfterValidator(_absolute)] | None = None
    allow_unauthenticated: bool = False
    allowed_hosts: Annotated[list[_HostName], BeforeValidator(_split_at_commas)] = []
    log: Log = Log()
    aliases: _Names = []
    cors_origins: _Names = []
    sampling_defaults: Literal["model", "openai"] = "model"
    split_reasoning: bool = True
    parse_control_tokens: bool = False
    unknown_fields: Literal["refuse", "ignore"] = "refuse"
    host: str | None = None
    port: Annotated[int, Field(ge=1, le=65_535)] | None = None
    limits: Limits = Limits()
    placement_s: Annotated[float, Field(ge=0)] = 5
    recovery_s: PositiveFloat = 120
    drain_s: PositiveFloat = 25

    _requested_draft: str | None = None

    @property
    def requested_draft(self) -> str | None:
        """`draft.model` as the user gave it, before any default or choice replaced it."""
        return self._requested_draft

    @property
    def keys(self) -> dict[str, str]:
        """Every API key by its name, except for those in `api_keys_file`."""
        unnamed = {DEFAULT_NAME: self.api_key} if self.api_key else {}
        return {name: key.get_secret_value() for name, key in (unnamed | self.api_keys).items()}

    @property
    def access(self) -> Access:
        api_key_is_null = self.api_key is None and "api_key" in self.model_fields_set
        file = Path(self.api_keys_file) if self.api_keys_file else None
        return Access(self.keys, self.allowed_hosts, self.allow_unauthenticated, api_key_is_null, file)

    @property
    def http_address(self) -> tuple[str, int]:
        """The host and the port on which the API listens."""
        return self.host or DEFAULT_HOST, self.port or DEFAULT_PORT

    @property
    def guest_port(self) -> int:
        return self.guests.port or (self.port or DEFAULT_PORT) + 1

    @property
    def speculates(self) -> bool:
        """Whether any tokens are drafted at all."""
        return self.policy != "autoregressive" and self.speculation.length != 0

    @property
    def has_extra_drafters(self) -> bool:
        """Whether a lane may have more than one drafter, on further SBS nodes or as guests."""
        return self.drafters > 1 or (self.guests.invite and self.draft.model != LOOKUP)

    @property
    def needs_a_draft_model(self) -> bool:
        """Whether other machines are expected that can do nothing but run a draft model."""
        return self.drafters > 1 or (self.guests.invite and not self.guests.trusted)

    @model_validator(mode="after")
    def _complete_and_check(self) -> Self:
        self._fill_in_models()
        self._check_dtypes()
        self._check_keys()
        if self.verify.tensor_parallel > 1 and self.verify.engine != "vllm":
            raise ValueError("verify.tensor_parallel needs verify.engine=vllm")
        self._check_shared_layers()
        self._check_speculation_length()
        if self.policy == "fixed-length" and self.speculation.length is None:
            self.speculation.length = min(7, self.speculation.max_length)
        self._check_extra_drafters()
        return self

    def _fill_in_models(self) -> None:
        self._requested_draft = self.draft.model
        self.verify.model = self.verify.model or DEFAULT_MODEL
        if self.verify.model == DEFAULT_MODEL and self.draft.model in (None, AUTO):
            # The default model has a distilled draft of its own, but vLLM can't run one.
            self.draft.model = DEFAULT_MODEL if self.draft.engine == "vllm" else DEFAULT_DRAFT
        elif self.draft.model is None:
            self.draft.model = LOOKUP

    def _check_dtypes(self) -> None:
        for name, stage in (("verify", self.verify), ("draft", self.draft)):
            if stage.dtype in ("int8", "int4") and stage.engine == "vllm":
                raise ValueError(f"{name}.dtype={stage.dtype} needs {name}.engine=torch")

    def _check_keys(self) -> None:
        """Refuses two names for one key, and an entry of `api_keys` that would replace `api_key`."""
        key_count = len(self.api_keys) + (1 if self.api_key else 0)
        if len(set(self.keys.values())) < key_count:
            raise ValueError(
                f"each of api_keys needs a key of its own, and api_key has the name {DEFAULT_NAME}"
            )

    def _check_shared_layers(self) -> None:
        """Refuses the settings under which no other machine can run the verifier's layers."""
        is_split = self.verify.pipeline_parallel > 1
        if self.verify.engine == "vllm" and (is_split or self.guests.trusted):
            option = "verify.pipeline_parallel" if is_split else "--trust-guests"
            raise ValueError(
                f"{option} needs verify.engine=torch, as the vllm engine's layers can't be split"
            )
        if is_split and self.verify.prefix_cache_dir:
            raise ValueError("verify.prefix_cache_dir can't be used with verify.pipeline_parallel")

    def _check_speculation_length(self) -> None:
        speculation = self.speculation
        if not speculation.length:
            return
        if self.policy == "autoregressive":
            raise ValueError("policy=autoregressive drafts nothing, so it takes no speculation.length")
        if "max_length" in speculation.model_fields_set and speculation.length > speculation.max_length:
            raise ValueError("speculation.length is above speculation.max_length")

    def _check_extra_drafters(self) -> None:
        """Refuses settings under which a guest or a further drafter would be idle or unsafe."""
        if self.guests.model_fields_set and "invite" not in self.guests.model_fields_set:
            raise ValueError("guests.* have no effect without --invite, or guests.invite=true")
        option = "--invite" if self.guests.invite else f"drafters={self.drafters}"
        if self.needs_a_draft_model and self.draft.model == LOOKUP:
            raise ValueError(
                f"{option} needs a draft model for the other machines to run: give one with --draft"
            )
        if not self.has_extra_drafters:
            return
        if self.policy != "adaptive" or self.speculation.length == 0:
            raise ValueError(f"{option} needs policy=adaptive with drafts, as no other uses a second drafter")
        if self.guests.invite and not self.speculation.private_seeds:
            raise ValueError(
                f"{option} needs speculation.private_seeds, or a guest could bias the sampled text"
            )
