"""What the gateway, the controller and the stages say to each other.

The controller owns every token history, and a stage's KV is a cache of it. So each feed names the
prefix that it builds on (`base`), and a stage that lacks that prefix says so.
"""

from collections.abc import Sequence
from enum import IntEnum
from operator import ne

from msgspec import Struct

MAX_SEQUENCES, MAX_ROWS = 1024, 8192  # no pass is larger; engines may size their buffers by these
MAX_SCORED_ROWS = 64  # of prompts, in a pass: their logits take 64 MB at a vocabulary of 262,144
MAX_DRAFT_LENGTH = 32  # tokens in one call, under any setting
MAX_DRAFTERS = 32  # of one lane; and it takes as many guests
HOLD_S = 0.02  # tokens may wait this long at a hop, to be sent together. A stream is written every 40 ms
CLIENT_ERROR_PREFIX = "GrammarError: "  # begins the reason of a failure that its request is to blame for
CONFIDENCE_SCALE = 255  # on the wire a probability is one byte, in 255ths


def common_prefix_length(first: Sequence[int], second: Sequence[int]) -> int:
    """The length of the common prefix."""
    return [*map(ne, first, second), True].index(True)


class DraftSource(IntEnum):
    """Where a draft token came from."""

    MODEL = 0
    LOOKUP = 1
    RECALL = 2
    GRAMMAR = 3
    FORK = 4


class Sampling(Struct, frozen=True, omit_defaults=True):
    """All that shapes a request's distribution, and what to report about it."""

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
    logprobs: int | None = None  # how many alternatives to report beside each token
    score_prompt: bool = False
    cache_salt: bytes = b""  # sequences share cached KV and earlier answers only if theirs are equal
    grammar: str = ""  # llguidance's, for the output
    min_tokens: int = 0
    end_tokens: list[int] = []  # those that `min_tokens` holds back

    @property
    def greedy(self) -> bool:
        return self.temperature < 1e-5

    @property
    def deterministic(self) -> bool:
        """Whether the history alone decides the next token."""
        return self.seed is not None or self.greedy


class Message(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """Sent as a msgpack array without field names or trailing defaults."""


class TokenLogprobs(Message, frozen=True):
    """The verify model's log-probability of one token, before any sampling setting."""

    position: int
    logprob: float
    top: list[tuple[int, float]]


class PassSize(Message, frozen=True):
    """The size of a forward pass, in the terms that its cost depends on."""

    rows: int  # tokens computed
    outputs: int  # rows whose logits are wanted
    context: int  # tokens attended to, summed over sequences
    attention: int  # the same, summed over rows


class ScheduledSequence(Message, frozen=True):
    """Keep the first `base` tokens of a sequence, append `tokens`, and compute up to `quota`."""

    sequence: int
    base: int
    tokens: list[int]
    quota: int


class Fork(Message, frozen=True):
    """An alternative to the draft token at `depth`. If the verifier's own token there turns out to be
    this one, the logits after it are at hand, and the round yields one token more."""

    depth: int
    token: int
    chance: int = 0  # in 255ths, if the draft holds up to `depth`. The verifier isn't told


class Correction(Message, frozen=True):
    """A token that the verifier may write where a draft has another."""

    position: int
    token: int
    chance: int  # in 255ths: that the draft holds up to there, and that this token is then right


class Branching(Message, frozen=True):
    """Asks for drafts from the likeliest corrections too. `protocol/branches.py` says how they are made."""

    most: int
    length: int  # of each, after its correction
    floor: int  # the least chance of a correction
    corrections: list[Correction]
    reached: int = (
        0  # if the feed's first token stands in for the verifier's own: the chance of getting there
    )


class DraftSequence(ScheduledSequence, frozen=True):
    """With a `quota` of 0 the model does nothing, and the draft has only copied tokens."""

    length: int  # the most tokens to propose
    unsettled: int = 0  # how many tokens at the end are themselves drafts
    sampling: Sampling | None = None  # sent with base 0
    branching: Branching | None = None


class VerifySequence(ScheduledSequence, frozen=True):
    draft: list[int] = []
    supports: list[bytes] = []  # what each draft token was drawn from; empty where it was certain
    sampling: Sampling | None = None  # sent with base 0
    forks: list[Fork] = []
    admission: int = 0  # sent with base 0: how many times the sequence has been admitted


class DraftThresholds(Message, frozen=True):
    """When a drafter that knows its confidence should stop. All are in 255ths."""

    token: int = 0  # a draft ends once its probability of being accepted whole is below this
    model: int = 0  # another pass needs the drafts to exceed `token` by this much between them
    fork: int = 255  # a fork must be likelier than this to be reached and right


class DraftCall(Message, frozen=True, tag=0):
    scheduled: list[DraftSequence]
    floors: DraftThresholds = DraftThresholds()
    alone: bool = False  # the other stage is idle, so this one may use its cores too
    longest_copy: int = 0  # copied tokens, which need no pass, may take a draft up to this length


class VerifyCall(Message, frozen=True, tag=1):
    scheduled: list[VerifySequence]
    alone: bool = False  # as in DraftCall


class LeasedSequence(Message, frozen=True):
    """A sequence's part in a lease. Its draft is of use if it begins with what has been written since."""

    sequence: int
    position: int  # the length of its history, as far as the controller knows. The draft starts there
    limit: int  # the length at which it stops
    end_tokens: list[int] = []
    draft: list[int] = []
    supports: list[bytes] = []
    forks: list[Fork] = []
    awaited_at: int = (
        0  # if given, the lease ends unless the history is of this length, and as the draft has it
    )


class Lease(Message, frozen=True, tag=7):
    """Lets the verifier go on from its current pass to others, without a call. Each replaces the last.

    It lapses when the verifier stops, which it does after the current pass if there are no offers.
    """

    offers: list[LeasedSequence]
    alone: bool = False  # as in DraftCall
    hold_s: float = 0.0  # replies may be held back for this long, and sent together


class Release(Message, frozen=True, tag=2):
    sequences: list[int]


class ModelOutput(Message, frozen=True):
    """A stage's answer to one feed. `tokens` is empty until the whole history is computed."""

    sequence: int
    computed: int  # tokens of the fed history that now have KV
    fresh: int  # how many of those this call computed
    tokens: list[int] = []  # proposed; or accepted, and then one of the verifier's own
    chances: bytes = b""  # the drafter's confidence in each token, in 255ths
    forks: list[Fork] = []
    supports: list[bytes] = []  # if the tokens were drawn at random, the draft distribution (q) of each
    scores: list[TokenLogprobs] = []
    cached: int = 0  # tokens that this call found in the prefix cache
    sources: bytes = b""  # of each proposed token. Any at the end that are the model's are left out
    # A verdict says which history it builds on, and the controller commits only one that continues its own.
    admission: int = 0  # the one under which the verifier was sent the sequence
    position: int = 0  # the length of that history before these tokens

    @property
    def may_be_trimmed_by_value(self) -> bool:
        """The rule that keeps rejection sampling exact.

        Accepting a token x with min(1, p(x) / q(x)) yields p only if x is verified however it turned out.
        Were unlikely draws dropped, the verified ones would no longer follow q. So nothing that depends on a
        drawn token, such as the drafter's confidence, may decide where its draft ends, or fork it. A greedy,
        seeded or copied token follows from the history alone, so any such choice is harmless.
        """
        return bool(self.chances) and not self.supports


class StageReply(Message, frozen=True, tag=3):
    seconds: float
    outputs: list[ModelOutput]
    missing: list[int] = []  # sequences whose base the stage lacks
    failed: dict[int, str] = {}
    retried_singly: bool = False  # the batch raised, though each of its sequences passed alone
    passes: list[PassSize] | None = None  # a draft model's; there is none for a copied token
    next_call: VerifyCall | None = None  # the pass that the verifier has gone on to, under its lease
    held_s: float = 0.0  # for how long this reply was held back
    branches: list[ModelOutput] = []  # other drafts, each from its sequence's first unsettled position


class Heartbeat(Message, frozen=True, tag=4):
    """A stage's sign of life, sent even in the middle of a pass."""

    sequences: int
    kv_used: float
    gpu: tuple[float, float] | None = None  # utilisation from 0 to 1, bytes in use


class Capacity(Message, frozen=True):
    blocks: int
    block_size: int
    context: int
    forks: bool = False  # whether a pass can also try alternatives to draft tokens
    sequences: int = 0  # if the model has recurrent layers: how many sequences' states there is room for
    chained: bool = False  # a draft's passes all run before the host sees a token, so stopping saves none
    hosted: bool = False  # it is a draft head, so it runs only between its verifier's passes
    borrows_kv: bool = False  # a head that reads its verifier's KV, and so never has to catch up


class Request(Message, frozen=True, tag=5):
    """`tokens` is the prompt, followed by any output that an earlier controller produced."""

    sequence: int
    tokens: list[int]
    max_tokens: int
    sampling: Sampling
    end_tokens: list[int] = []
    client: int = 0  # admission is shared fairly among these


class RequestOutput(Message, frozen=True):
    sequence: int
    tokens: list[int]
    accepted: int = 0  # how many of the first tokens were drafted
    rejected: int = 0
    finish: str | None = None  # "stop", "length" or "error"
    scores: list[TokenLogprobs] = []
    cached: int = 0
    error: str | None = None
    queued_s: float = 0.0  # with its first token: how long it had waited to be admitted


class RequestOutputs(Message, frozen=True, tag=6):
    """From a controller to a gateway. Empty ones are its sign of life."""

    outputs: list[RequestOutput]
    context: int  # the longest sequence that the lane takes; 0 while it can take none
