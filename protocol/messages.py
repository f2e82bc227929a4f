"""The messages that the gateway, the controller and the stages send to each other.

The controller owns every token history, and a stage's KV is only a cache of it. So a call names the prefix
that each sequence builds on (`base`), and a stage that lacks that prefix says so.

A probability is sent as one byte, in 255ths. Fields are sent by position, so their order is part of the
wire format.
"""

from collections.abc import Sequence
from enum import IntEnum
from operator import ne

from msgspec import Struct

from protocol.layer_plan import HelperCosts

# No pass is larger than this, so engines may size their buffers by these two.
MAX_SEQUENCES = 1024
MAX_ROWS = 8192
# A pass scores at most this many prompt tokens. Their logits take 64 MB at a vocabulary of 262,144.
MAX_SCORED_ROWS = 64
MAX_DRAFT_LENGTH = 32  # No setting allows more draft tokens for one sequence in one call.
MAX_DRAFT_PASSES = 2 * MAX_DRAFT_LENGTH  # A drafter runs at most this many passes for one call.
MAX_DRAFTERS = 32  # A lane has at most this many drafters on Ray nodes, and as many guests.
# Tokens may wait this long at each hop, to be sent together. It is half the interval at which the gateway
# writes to a stream.
HOLD_S = 0.02
CLIENT_ERROR_PREFIX = "GrammarError: "  # A failure whose reason begins like this is the request's fault.
CONFIDENCE_SCALE = 255


def common_prefix_length(first: Sequence[int], second: Sequence[int]) -> int:
    return [*map(ne, first, second), True].index(True)


class DraftSource(IntEnum):
    """Where a draft token came from."""

    MODEL = 0
    LOOKUP = 1
    RECALL = 2
    GRAMMAR = 3
    FORK = 4


class Sampling(Struct, frozen=True, omit_defaults=True):
    """A request's sampling parameters."""

    temperature: float = 0.0
    top_p: float = 1.0
    top_k: int = 0
    min_p: float = 0.0
    seed: int | None = None
    presence_penalty: float = 0.0
    frequency_penalty: float = 0.0
    repetition_penalty: float = 1.0
    logit_bias: dict[int, float] = {}
    prompt_length: int = 0
    logprobs: int | None = None  # This many alternatives are reported beside each token.
    score_prompt: bool = False  # The prompt's tokens get log-probabilities too.
    cache_salt: bytes = b""  # Sequences share cached KV and earlier answers only if their salts are equal.
    grammar: str = ""  # The output must match this llguidance grammar.
    min_tokens: int = 0
    end_tokens: list[int] = []  # These are masked until `min_tokens` have been generated.

    @property
    def greedy(self) -> bool:
        return self.temperature < 1e-5

    @property
    def deterministic(self) -> bool:
        """Whether the history alone decides the next token."""
        return self.seed is not None or self.greedy


class Message(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """A message is sent as a msgpack array, without field names or trailing defaults."""


class TokenLogprobs(Message, frozen=True):
    """The verify model's log-probabilities at one position, before any sampling parameter is applied."""

    position: int
    logprob: float
    top: list[tuple[int, float]]


class PassSize(Message, frozen=True):
    """The size of a forward pass, in the terms that its cost depends on."""

    rows: int  # The tokens that are computed.
    outputs: int  # The rows whose logits are needed.
    context: int  # The tokens that are attended to, summed over the sequences.
    attention: int  # The tokens that are attended to, summed over the rows.


class ScheduledSequence(Message, frozen=True):
    """One sequence's part in a call.

    The stage keeps the first `base` tokens that it has of the sequence, and appends `tokens`. It then
    computes KV for up to `quota` of the tokens that have none.
    """

    sequence: int
    base: int
    tokens: list[int]
    quota: int


class Fork(Message, frozen=True):
    """An alternative to the draft token at `depth`: a leaf of the draft's token tree.

    If the verifier's own token there turns out to be this one, the pass has already computed the logits
    after it. The round then yields one token more.
    """

    depth: int
    token: int
    # The probability that it is right, if the draft holds up to `depth`. The verifier is not sent this.
    confidence: int = 0


class Correction(Message, frozen=True):
    """A token that the verifier may write where a draft has another."""

    position: int
    token: int
    probability: int  # The draft holds up to `position`, and this token is then right.


class Branching(Message, frozen=True):
    """Asks for drafts from the likeliest corrections too. `protocol/branches.py` says how they are made."""

    max_branches: int
    length: int  # Each branch has this many tokens after its correction.
    threshold: int  # A correction needs at least this probability.
    corrections: list[Correction]
    # If the first new draft token is a guess at the verifier's bonus token, this is the probability that
    # the verifier gets that far. The alternatives to that guess are then corrections too.
    bonus_reached: int = 0


class DraftSequence(ScheduledSequence, frozen=True):
    """A sequence to draft for. With a `quota` of 0 the model does not run, and tokens are only copied."""

    length: int  # At most this many tokens are proposed.
    unsettled: int = 0  # This many tokens at the end of the history are themselves unverified drafts.
    sampling: Sampling | None = None  # It is sent when `base` is 0.
    branching: Branching | None = None


class VerifySequence(ScheduledSequence, frozen=True):
    """A sequence to verify. With no draft, it takes a plain decoding step or a chunk of its prompt."""

    draft: list[int] = []
    # The distribution that each draft token was drawn from. An entry is empty where the token was certain.
    supports: list[bytes] = []
    sampling: Sampling | None = None  # It is sent when `base` is 0.
    forks: list[Fork] = []
    admission: int = 0  # How many times the sequence has been admitted. It is sent when `base` is 0.


class DraftThresholds(Message, frozen=True):
    """Tells a drafter that knows its confidence when to stop."""

    token: int = 0  # A draft ends once its probability of being accepted whole is below this.
    model: int = 0  # The model runs another pass only if the drafts exceed `token` by this much in sum.
    fork: int = 255  # A fork is sent only if it is likelier than this to be reached and right.


class DraftCall(Message, frozen=True, tag=0):
    scheduled: list[DraftSequence]
    thresholds: DraftThresholds = DraftThresholds()
    alone: bool = False  # The other stage is idle, so this one may use its cores too.
    longest_copy: int = 0  # Copied tokens need no pass, and may extend a draft up to this length.


class VerifyCall(Message, frozen=True, tag=1):
    scheduled: list[VerifySequence]
    alone: bool = False  # The other stage is idle, so this one may use its cores too.


class LeasedSequence(Message, frozen=True):
    """One sequence's part in a lease.

    The verifier may have generated more tokens by the time that it reads this. It uses the draft only if the
    draft begins with those tokens.
    """

    sequence: int
    position: int  # The length of the history as far as the controller knows. The draft starts there.
    limit: int  # The sequence stops at this length.
    end_tokens: list[int] = []
    draft: list[int] = []
    supports: list[bytes] = []
    forks: list[Fork] = []
    # If this is set, the lease ends unless the history has this length and agrees with the draft.
    awaited_at: int = 0


class Lease(Message, frozen=True, tag=7):
    """Lets the verifier go on from its current pass to further ones, without a call.

    Each lease replaces the last, and lapses when the verifier stops. An empty lease makes it stop after the
    current pass.
    """

    sequences: list[LeasedSequence]
    alone: bool = False  # The other stage is idle, so the verifier may use its cores too.
    hold_s: float = 0.0  # Replies may be held back for this long, and sent together.


class Release(Message, frozen=True, tag=2):
    """The receiver may forget these sequences."""

    sequences: list[int]


class ModelOutput(Message, frozen=True):
    """A stage's result for one scheduled sequence."""

    sequence: int
    computed: int  # This many tokens of the history now have KV.
    fresh: int  # This call computed this many of them.
    # A drafter gives its proposal. A verifier gives the accepted tokens, and then one of its own, which is
    # the bonus token if all were accepted. The list is empty until the whole history is computed.
    tokens: list[int] = []
    confidences: bytes = b""  # The drafter's probability that each token is accepted.
    forks: list[Fork] = []
    supports: list[bytes] = []  # If the tokens were drawn at random, the draft distribution (q) of each.
    scores: list[TokenLogprobs] = []
    cached: int = 0  # This call found this many tokens in the prefix cache.
    sources: bytes = b""  # The DraftSource of each proposed token. Trailing MODEL entries are left out.
    # These two say which history a verifier's output builds on. The controller commits only an output that
    # continues its own history.
    admission: int = 0  # The admission under which the verifier was sent the sequence.
    position: int = 0  # The length of the history before `tokens`.

    @property
    def may_be_trimmed_by_value(self) -> bool:
        """Whether the draft may be cut or forked by its confidences. This keeps rejection sampling exact.

        Accepting a token x with min(1, p(x) / q(x)) yields p only if x is verified however it turned out.
        Were unlikely draws dropped, the verified ones would no longer follow q. So nothing that depends on a
        drawn token, such as the drafter's confidence, may decide where its draft ends, or fork it. A greedy,
        seeded or copied token follows from the history alone, so any such choice is harmless.
        """
        return bool(self.confidences) and not self.supports


class StageReply(Message, frozen=True, tag=3):
    """A stage's answer to one call."""

    seconds: float
    outputs: list[ModelOutput]
    missing: list[int] = []  # The stage lacks the prefix that these sequences build on.
    failed: dict[int, str] = {}  # The reason for each sequence that raised an error.
    retried_singly: bool = False  # The batch raised an error, but each of its sequences passed alone.
    passes: list[PassSize] | None = None  # The passes that a draft model ran. A copied token needs none.
    next_call: VerifyCall | None = None  # The verifier has gone on to this pass, under its lease.
    held_s: float = 0.0  # This reply was held back for this long.
    # Drafts from corrections. Each starts at the first unverified position of its sequence.
    branches: list[ModelOutput] = []
    # Other machines worked ahead on this call's prompts, so `seconds` is not the cost of a pass of its size.
    overlapped: bool = False


class LayersStatus(Message, frozen=True, tag=9):
    """What one machine does with its layers of the verify model.

    A *helper* runs the first layers of prompts for a verifier that has all the layers. A *part* holds layers
    that no other machine has. The last part of a split model is the verifier itself.
    """

    name: str  # "helper-1" and so on, or "part-1" and so on in the order of the layers.
    is_part: bool
    is_guest: bool
    node: str  # The id of its Ray node, or a guest's IP address.
    host: str
    pid: int
    engine: str
    memory_bytes: int  # Its resident memory after loading.
    first_layer: int  # It runs the layers from this one,
    end_layer: int  # up to but not including this one,
    layers: int  # of the model's total.
    busy_s: float  # These two are totals since it joined.
    idle_s: float
    idle_because: str | None
    # The time that the server would have taken alone, over the time taken: for a helper on the prompts that
    # it was given, and for a part on all passes. It is None until there has been such work.
    gain: float | None
    expected_gain: float | None  # For a helper: the planner's estimate for a long prompt.
    link_s: float  # The link's round trip.
    costs: HelperCosts | None = None  # What a helper's plans are made from.
    # Its recent passes, as (seconds since it began, seconds since it ended, tokens).
    spans: list[tuple[float, float, int]] = []


class Heartbeat(Message, frozen=True, tag=4):
    """A stage's sign of life, which it sends even in the middle of a pass."""

    sequences: int
    kv_used: float
    gpu: tuple[float, float] | None = None  # Its utilisation from 0 to 1, and its bytes in use.
    layers: list[LayersStatus] = []  # A verifier reports its helpers, or else all of its parts.


class Capacity(Message, frozen=True):
    """What a stage can hold and do."""

    blocks: int
    block_size: int
    context: int
    forks: bool = False  # A pass can also try alternatives to draft tokens.
    sequences: int = 0  # A model with recurrent layers has room for the states of this many sequences.
    # All of a draft's passes run before the host sees a token, so stopping early saves none.
    chained: bool = False
    hosted: bool = False  # The drafter is a draft head, which runs only between its verifier's passes.
    borrows_kv: bool = False  # The head reads its verifier's KV, and so never has a prompt to catch up on.


class Request(Message, frozen=True, tag=5):
    """A gateway asks a controller to generate one sequence."""

    sequence: int
    tokens: list[int]  # The prompt, followed by any output that an earlier controller produced.
    max_tokens: int
    sampling: Sampling
    end_tokens: list[int] = []
    client: int = 0  # The number of its API key. Admission is shared fairly among the keys.


class RequestOutput(Message, frozen=True):
    """The next tokens of one sequence."""

    sequence: int
    tokens: list[int]
    accepted: int = 0  # This many of the first tokens were drafted.
    rejected: int = 0
    finish: str | None = None  # "stop", "length" or "error".
    scores: list[TokenLogprobs] = []
    cached: int = 0
    error: str | None = None
    # How long the sequence waited, for admission and then for other sequences. It comes with the first token.
    queued_s: float = 0.0


class RequestOutputs(Message, frozen=True, tag=6):
    """A controller's message to a gateway. An empty one is the controller's heartbeat."""

    outputs: list[RequestOutput]
    context: int  # The longest sequence that the lane takes. It is 0 while the verifier is down.
