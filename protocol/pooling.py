"""The messages between the gateway and an embedding or a reranking model. They go through Serve's handles."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import numpy as np

Input = str | tuple[str, str]  # a text to embed, or a query and a document to score
MODELS_LIMIT = -1


class PoolingRequest(NamedTuple):
    texts: list[str]
    client: int  # The number of its API key. The model's time is shared among the keys.
    query: str | None = None  # With a query, the texts are documents to score.
    cut_to: int | None = None  # An input is cut to this many tokens, or to MODELS_LIMIT. None refuses to cut.
    max_text_tokens: int | None = None  # Each text is first cut to this many tokens, without the query.
    dimensions: int | None = None


class PoolingResult(NamedTuple):
    values: "np.ndarray"  # an embedding or a score for each text
    tokens: int
    compute_s: float  # The rest of the request's time in the replica was spent waiting.


class PoolingRefusal(NamedTuple):
    """Says why a request is the client's fault."""

    message: str
    param: str
    code: str | None = None
