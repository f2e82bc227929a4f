"""Every setting, with its default and what it may be."""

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
from deployments.api.limits import Limits
from deployments.api.request_log import Style
from inference.models.sources.resolve import BUILT_IN, DEFAULT_DRAFT, DEFAULT_MODEL, LOOKUP
from policies.names import PolicyName
from protocol.messages import MAX_DRAFT_LENGTH, MAX_DRAFTERS


def _stripped(given: Any) -> Any:
    return given.strip() if isinstance(given, str) else given


def _host_name(given: str) -> str:
    if not re.fullmatch(r"[\w.*-]+", given):
        raise ValueError(f"{given!r} is not a host name. Leave out any scheme, port and path")
    return given


AUTO, OFF = "auto", "off"
_off_as_written = BeforeValidator(lambda given: OFF if given is False else given)  # YAML reads it as false
_Key = Annotated[SecretStr, BeforeValidator(_stripped), Field(min_length=1)]
_HostName = Annotated[str, AfterValidator(_host_name)]
_KeyName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_@-]{1,64}$")]


class SettingsError(ValueError):
    pass


def _names(given: Any) -> Any:
    if not isinstance(given, str):
        return given
    return [name.strip() for name in given.split(",") if name.strip()]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _choice_in_any_case(cls, given: Any, field: ValidationInfo) -> Any:
        choices = get_args(cls.model_fields[str(field.field_name)].annotation)
        if field.field_name in ("model", "head") and not Path(str(given)).exists():
            choices = (AUTO, OFF, *BUILT_IN)
        return given.lower() if isinstance(given, str) and given.lower() in choices else given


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
    head: Annotated[str, _off_as_written, Field(min_length=1)] = AUTO


class Speculation(_Section):
    length: Annotated[int, Field(ge=0, le=MAX_DRAFT_LENGTH)] | None = None
    max_length: Annotated[int, Field(ge=1, le=MAX_DRAFT_LENGTH)] = 8
    private_seeds: bool = True
    branches: bool = True


class Guests(_Section):
    invite: bool = False
    host: str | None = None  # to listen on; by default every interface
    port: Annotated[int, Field(ge=1, le=65_535)] | None = None  # by default the one after `port`
    addresses: Annotated[list[str], BeforeValidator(_names)] = []  # for the invite; by default this machine's


class Log(_Section):
    requests: Annotated[Style, _off_as_written] = "plain"
    dir: Annotated[str, Field(min_length=1)] | None = None


class Settings(_Section):
    version: Annotated[Literal[1], BeforeValidator(lambda given: 1 if given == "1" else given)] = 1
    verify: _VerifySettings = Field(default_factory=_VerifySettings)
    draft: StageSettings = Field(default_factory=StageSettings)
    policy: PolicyName = "adaptive"
    speculation: Speculation = Speculation()
    window_ms: Annotated[float, Field(ge=0, le=10_000)] = 5
    lanes: Annotated[int, Field(ge=1, le=32)] = 1
    drafters: Annotated[int, Field(ge=1, le=MAX_DRAFTERS)] = 1
    await_drafters: bool = True
    guests: Guests = Guests()
    api_key: _Key | None = None
    api_keys: dict[_KeyName, _Key] = {}
    allow_unauthenticated: bool = False
    allowed_hosts: Annotated[list[_HostName], BeforeValidator(_names)] = []
    log: Log = Log()
    aliases: Annotated[list[str], BeforeValidator(_names)] = []
    cors_origins: Annotated[list[str], BeforeValidator(_names)] = []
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

    _asked_for_draft: str | None = None

    @property
    def keys(self) -> dict[str, str]:
        """By name."""
        given = ({DEFAULT_NAME: self.api_key} if self.api_key else {}) | self.api_keys
        return {name: key.get_secret_value() for name, key in given.items()}

    @property
    def access(self) -> Access:
        is_null = self.api_key is None and "api_key" in self.model_fields_set
        return Access(self.keys, self.allowed_hosts, self.allow_unauthenticated, is_null)

    @property
    def has_a_fleet(self) -> bool:
        """Whether it asks for drafters beyond a lane's one."""
        return self.guests.invite or self.drafters > 1

    @property
    def asked_for_draft(self) -> str | None:
        """`draft.model` as it was given."""
        return self._asked_for_draft

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._asked_for_draft = self.draft.model
        self.verify.model = self.verify.model or DEFAULT_MODEL
        default_draft = LOOKUP
        if self.verify.model == DEFAULT_MODEL:  # vLLM can't run a distilled draft
            default_draft = DEFAULT_MODEL if self.draft.engine == "vllm" else DEFAULT_DRAFT
        if not self.draft.model or (self.draft.model == AUTO and default_draft != LOOKUP):
            self.draft.model = default_draft
        for name, stage in (("verify", self.verify), ("draft", self.draft)):
            if stage.dtype in ("int8", "int4") and stage.engine == "vllm":
                raise ValueError(f"{name}.dtype={stage.dtype} needs {name}.engine=torch")
        if len(set(self.keys.values())) < len(self.api_keys) + bool(self.api_key):
            raise ValueError(
                f"each of api_keys needs a key of its own, and api_key has the name {DEFAULT_NAME}"
            )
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
        if not self.has_a_fleet:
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
