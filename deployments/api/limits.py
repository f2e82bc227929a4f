"""What one request may ask for."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt

from protocol.messages import MAX_SEQUENCES

# With a limit of 256 open files, Serve's proxy has room for 213 clients.
# So it needs 256 - 213 = 43 files itself, which is rounded up here.
_PROXYS_OWN_FILES = 48


class Limits(BaseModel):
    model_config = ConfigDict(extra="forbid")

    body_bytes: PositiveInt = 2**21
    json_depth: Annotated[int, Field(ge=6, le=200)] = 32
    json_objects: PositiveInt = 2**15
    body_s: PositiveFloat = 60.0  # for it to arrive
    preparing_mb: PositiveFloat = 256  # for all the requests that are being read and tokenised
    messages: PositiveInt = 4096
    tokenize: PositiveInt = 2**18  # tokens that /tokenize and count_tokens go up to
    echoed_logprobs: PositiveInt = 2**20  # prompt tokens times choices times alternatives
    context: Annotated[int, Field(ge=2)] | None = None  # the model's own, or what its KV holds
    prompt_tokens: PositiveInt | None = None
    n: PositiveInt = 16
    choices: PositiveInt = 128  # prompts times n
    stop_strings: PositiveInt = 16
    stop_length: PositiveInt = 256
    logit_bias: PositiveInt = 2**19  # entries times choices
    grammar_bytes: PositiveInt = 2**18  # a schema, or all the tools' together
    compile_s: PositiveFloat = 2.0  # for a grammar
    plan_tasks: PositiveInt = 256
    queue_depth: PositiveInt = 1024  # sequences accepted and not yet finished
    running: Annotated[int, Field(ge=1, le=MAX_SEQUENCES)] = 256  # of those, on one lane at once

    @property
    def places(self) -> int:
        """For requests in the gateway at once. Overload must reach it, to be told 429."""
        return 4 * self.queue_depth + 256


def open_files_warning(most_files: int, limits: Limits) -> str | None:
    """Each client takes one file. Ray raises the soft limit by itself, so `most_files` is the hard one."""
    if (clients := most_files - _PROXYS_OWN_FILES) >= limits.queue_depth:
        return None
    return (
        f"The limit on open files is {most_files}, so connections beyond about {clients} will be reset. "
        "Raise it with `ulimit -n`, or with LimitNOFILE under systemd."
    )
