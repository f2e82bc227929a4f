"""The messages between a verifier and a *worker*, which is a machine that runs some of its model's layers.

    worker:    Offer          Fetch ...   Loaded | Failed          a Result for each call
    verifier:          Load   Data ...                      calls and copies

The verifier allocates a worker's KV blocks, so a worker keeps no sequences. It only runs what it is sent, in
order, and frees its layers when the link ends. Activations are sent as the little-endian floats of an array
of [token, column]. These messages belong to the version in guests.py.
"""

from typing import Annotated, Literal

from msgspec import Meta

from protocol.guests import Digest, Label, Seconds, Size
from protocol.messages import Capacity, LayersStatus, Message

# The fields of a Recurrence and of a Chunk, as inference/engines defines them.
RecurrenceFields = tuple[Size, Size, Size, list[tuple[Size, Size]]]
ChunkFields = tuple[list[Size], Size, list[Size], Size, list[Size], RecurrenceFields | None]


class Introduction(Message, frozen=True, tag=20):
    """A controller tells the verifier which guest is at the other end of the link that it relays."""

    address: str


class Ping(Message, frozen=True, tag=21):
    """Each end's heartbeat. The other end answers it at once, which measures the round trip."""

    is_answer: bool = False


class Offer(Message, frozen=True, tag=22):
    """A worker's first message."""

    host: Label
    node: Label  # The id of its Ray node. A guest has none.
    pid: Size
    memory_bytes: Size  # Its weights and KV may take this much.


class Extent(Message, frozen=True):
    """A range of bytes in one of the model's files."""

    file: Size
    offset: Size
    size: Size


class Piece(Message, frozen=True):
    """What a worker fetches as one file: some extents, end to end. A layer is one piece."""

    digest: Digest
    extents: list[Extent]

    @property
    def size(self) -> int:
        return sum(extent.size for extent in self.extents)


class ModelFiles(Message, frozen=True):
    """Describes the verify model's files to a worker that lacks them. It names no path."""

    is_gguf: bool
    sizes: Annotated[list[Size], Meta(min_length=1, max_length=1024)]
    config: bytes  # It is as inference/models/resolved_config.py writes it.
    headers: Piece
    pieces: list[Piece]  # These hold the tensors of the worker's layers.


class Load(Message, frozen=True, tag=23):
    """Has a worker load a range of layers, in place of any that it holds."""

    first_layer: Size
    end_layer: Size
    dtype: Literal["auto", "float16", "bfloat16", "float32", "int8", "int4"]
    kv_dtype: Literal["auto", "int8"]
    context: Size
    width: Size
    kv_bytes: Size
    files: ModelFiles | None  # Without them, the worker opens its own node's copy of the model.
    model: Label = ""  # The model's name, under which the worker lists those files.


class Unload(Message, frozen=True, tag=33):
    """Has a worker free its layers."""


class Fetch(Message, frozen=True, tag=32):
    """Asks for the bytes of a piece, from `offset` on."""

    digest: Digest
    offset: Size


class Data(Message, frozen=True, tag=24):
    """The next bytes of the piece that a Fetch asked for."""

    content: bytes


class Loaded(Message, frozen=True, tag=25):
    engine: Label
    capacity: Capacity
    memory_bytes: Size
    is_tuned: bool  # Only the tuned path gives the same bits on every machine.
    pass_s: Seconds  # The processor time of the trial pass (see inference/layers/trial.py).


class Failed(Message, frozen=True, tag=26):
    """The worker can't load its layers."""

    reason: Annotated[str, Meta(max_length=1000)]


class Copy(Message, frozen=True, tag=27):
    """Copies a KV block, one token's KV, or a recurrent state. It has no Result."""

    unit: Literal["block", "token", "state"]
    source: Size
    target: Size


class RunLayers(Message, frozen=True, tag=28):
    """A part's call. `hidden` is the output of the part before, and is empty for the first part."""

    chunks: list[ChunkFields]
    hidden: bytes = b""

    @property
    def tokens(self) -> int:
        return sum(len(tokens) for tokens, *_ in self.chunks)


class _HelperCall(Message, frozen=True):
    """A call for one chunk of a prompt, in the layers before `cut`."""

    chunk: ChunkFields
    cut: Size

    @property
    def tokens(self) -> int:
        return len(self.chunk[0])


class ReadAhead(_HelperCall, frozen=True, tag=29):
    """Has a helper run the chunk."""

    wants_result: bool  # If not, the verifier has passed this chunk, and the helper only needs its own KV.


class WriteKv(_HelperCall, frozen=True, tag=30):
    """Gives a helper the verifier's KV for the chunk, which spares computing it."""

    kv: bytes


class Result(Message, frozen=True, tag=31):
    seconds: Seconds
    hidden: bytes = b""
    kv: bytes = b""


Call = RunLayers | ReadAhead | WriteKv
FromVerifier = Ping | Load | Unload | Data | Copy | Call | LayersStatus
FromWorker = Ping | Offer | Fetch | Loaded | Failed | Result
