"""The description from which the gateway prepares requests."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ServedModel:
    """What the gateway knows of the served model, and the settings that say how requests are read."""

    names: tuple[str, ...]  # /v1/models lists them in this order.
    width: int  # the size of the vocabulary
    context: int
    end_tokens: tuple[int, ...]
    sampling_defaults: tuple[tuple[str, float], ...] = ()  # for the fields that a request leaves out
    split_reasoning: bool = True  # whether to split reasoning off even if a request does not ask for that
    parse_control_tokens: bool = False  # whether user and tool messages may hold control tokens
    suppressed: tuple[int, ...] = ()  # tokens that are never generated
    passes_unknown_fields: bool = False
