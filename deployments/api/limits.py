"""The limits on what one request may ask for, and on how many requests the server holds."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt

from protocol.messages import MAX_SEQUENCES

# With a limit of 256 open files, Serve's proxy has room for 213 clients.
# So it needs 256 - 213 = 43 files itself, which is rounded up here.
_PROXYS_OWN_FILES = 48


class Limits(BaseModel):
    """The `limits.*` settings."""

    model_config = ConfigDict(extra="forbid")

    body_bytes: PositiveInt = 2**21
    json_depth: Annotated[int, Field(ge=6, le=200)] = 32
    json_objects: PositiveInt = 2**15
    body_s: PositiveFloat = 60.0  # the time that a body may take to arrive
    preparing_mb: PositiveFloat = 256  # the memory for all requests that are being parsed and tokenised
    messages: PositiveInt = 4096
    tokenize: PositiveInt = 2**18  # the most tokens that /tokenize and count_tokens handle
    echoed_logprobs: PositiveInt = 2**20  # prompt tokens times choices times alternatives
    context: Annotated[int, Field(ge=2)] | None = None  # by default the model's, or what its KV holds
    prompt_tokens: PositiveInt | None = None
    n: PositiveInt = 16
    choices: PositiveInt = 128  # prompts times n
    inputs: PositiveInt = 2048  # texts to embed, or documents to rerank
    stop_strings: PositiveInt = 16
    stop_length: PositiveInt = 256
    logit_bias: PositiveInt = 2**19  # entries times choices
    grammar_bytes: PositiveInt = 2**18  # the size of one schema, or of all tools' schemas together
    compile_s: PositiveFloat = 2.0  # the time to compile one request's grammars
    plan_tasks: PositiveInt = 256
    queue_depth: PositiveInt = 1024  # sequences accepted and not yet finished
    running: Annotated[int, Field(ge=1, le=MAX_SEQUENCES)] = 256  # sequences on one lane at once

    @property
    def places(self) -> int:
        """How many requests Serve lets into the gateway at once.

        This is well above `queue_depth`, because an overload must reach the gateway to be answered with 429.
        """
        return 4 * self.queue_depth + 256


def open_files_warning(max_files: int, limits: Limits) -> str | None:
    """Returns a warning if the limit on open files allows fewer clients than the queue holds.

    Each client takes one file. Ray raises the soft limit by itself, so `max_files` is the hard limit.
    """
    clients = max_files - _PROXYS_OWN_FILES
    if clients >= limits.queue_depth:
        return None
    return (
        f"The limit on open files is {max_files}, so connections beyond about {clients} will be reset. "
        "Raise it with `ulimit -n`, or with LimitNOFILE under systemd."
    )
