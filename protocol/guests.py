"""The greeting between a guest drafter and a server. After it, the guest is a stage like any other.

    guest:   Hello               Fetch ...        Ready    replies and heartbeats
    server:  Welcome | Refusal   a file's bytes            calls, and the guest's DrafterStatus

A trusted guest also opens a second link, on which it answers the Welcome with OfferLayers. From then on that
link carries the messages of layers.py.

Hello and Refusal never change, so that any two releases can say which of them is to be upgraded.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from protocol.messages import Capacity, Message

VERSION = 1  # Raise it with any change to a guest's messages that the last release could not read.

MAX_LABEL_LENGTH = 200
Label = Annotated[str, Meta(max_length=MAX_LABEL_LENGTH)]
Digest = Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]  # SHA-256
Size = Annotated[int, Meta(ge=0, le=2**48)]
Seconds = Annotated[float, Meta(ge=0, le=1e6)]
# `config` is as `inference/models/resolved_config.py` writes it.
# `lent` is what a distilled draft reads of its verifier. With it, `config` and `tokenizer` are the
# verifier's. A draft with a `translation` also has its `own-tokenizer`, and `tokenizer` is then the
# verifier's.
FileKind = Literal[
    "gguf", "weights", "config", "tokenizer", "distilled", "lent", "translation", "own-tokenizer"
]


def label_of(model: str) -> str:
    """Returns a model's name for a guest, which is not told the folders of the server."""
    return (model.rpartition("/")[2] if model.startswith("/") else model)[-MAX_LABEL_LENGTH:]


class Hello(Struct, frozen=True, tag=True):
    version: int
    secret: bytes
    host: Label


class Refusal(Struct, frozen=True, tag=True):
    reason: str
    final: bool = True


class File(Struct, frozen=True):
    """One file of the draft model. It has no name, so a server can't choose where the guest writes it."""

    kind: FileKind
    digest: Digest
    size: Size


class Welcome(Struct, frozen=True, tag=True):
    """The draft model, and the settings that it must share with the server's own drafter."""

    files: Annotated[list[File], Meta(max_length=1024)]  # There are none if the server has no draft model.
    width: Size
    context: Size
    end_tokens: tuple[int, ...]
    dtype: Literal["auto", "float16", "bfloat16", "float32", "int8", "int4"]
    prefix_cache: bool
    recall: bool
    trusted: bool = False  # This guest may also run layers of the verify model.
    characters: tuple[Size, ...] = ()  # These tokens are always kept in the draft's output layer.
    model: Label = ""  # The draft's name, under which the guest lists its files.


class Fetch(Struct, frozen=True, tag=True):
    """Asks for a file. The answer is its bytes from `offset` on, with no framing."""

    digest: Digest
    offset: Size


class OfferLayers(Struct, frozen=True, tag=True):
    """A trusted guest asks to be linked to the verifier."""


class Ready(Struct, frozen=True, tag=True):
    """The guest has loaded the model, and has timed it."""

    engine: Label
    capacity: Capacity
    pass_s: list[Seconds]  # These two are the `table` and the `rates` of a PassCost.
    rates_s: tuple[Seconds, Seconds, Seconds]
    memory_bytes: Size


class DrafterStatus(Message, frozen=True, tag=8):
    """What a drafter adds. To a guest it is also the server's heartbeat."""

    idle_because: str | None
    link_s: float
    tokens_per_s: float | None  # The recent speed of one of its sequences.
    acceptance_rate: float | None
    # That speed, over an estimate of the best that the server does alone: with the lane's own drafter, or
    # with no drafts if that is faster. The lane's own drafter is itself compared with no drafts.
    gain: float | None
    expected_gain: float | None  # The planner's estimate of that gain for one sequence.
