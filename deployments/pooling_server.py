"""Serves an embedding or a reranking model: it checks each request, and shares the model out in batches.

A request is cut into *chunks* of texts with similar lengths, and has one chunk in Serve's batch queue at a
time. So a short request waits for a chunk of each long one, and never for all of it.
"""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from ray import serve

from protocol.pooling import MODELS_LIMIT, Input, PoolingRefusal, PoolingRequest, PoolingResult

if TYPE_CHECKING:
    from inference.pooling.model import PoolingModel

# A batch has at most this many tokens, unless one text has more. On a CPU, larger ones are no more efficient.
BATCH_TOKENS = 1024
# A pass has a fixed cost of about this many tokens, so more padding than this pays for another pass.
_PASS_TOKENS = 64
_COUNTED_CHARACTERS = 2**16  # Tokens are counted for this much text at a time, which takes about 20 ms.


class _Text(NamedTuple):
    input: Input
    length: int  # its tokens, once it has been cut
    max_tokens: int  # It is cut to this many.


Chunk = list[_Text]


def _size(chunk: Chunk) -> int:
    """Returns what a chunk counts as. It is never more than a batch, so that a very long text gets one."""
    return min(sum(text.length for text in chunk) or 1, BATCH_TOKENS)


def _passes(texts: list[_Text]) -> Iterator[list[int]]:
    """Groups the texts' indices into forward passes. A pass pads its texts to the length of the longest."""
    members: list[int] = []
    padding = 0
    for index in sorted(
        range(len(texts)), key=lambda index: (-texts[index].max_tokens, -texts[index].length)
    ):
        if members:
            longest, text = texts[members[0]], texts[index]
            padding += longest.length - text.length
            if padding > _PASS_TOKENS or text.max_tokens != longest.max_tokens:
                yield members
                members, padding = [], 0
        members.append(index)
    yield members


def _runs(sizes: list[int], limit: int) -> Iterator[slice]:
    """Cuts a list into runs whose sizes add up to at most the limit. A larger item is a run of its own."""
    start = total = 0
    for index, size in enumerate(sizes):
        if index > start and total + size > limit:
            yield slice(start, index)
            start, total = index, 0
        total += size
    yield slice(start, len(sizes))


class PoolingServer:
    def __init__(self, model: "PoolingModel") -> None:
        self._model = model
        self._counting = ThreadPoolExecutor(1, "counting")
        self._computing = ThreadPoolExecutor(1, "computing")
        self._queued_tokens = Counter[int]()  # by client
        self._turns: dict[int, asyncio.Lock] = {}  # by client
        self._chunk_done = asyncio.Event()

    def _inputs_and_lengths(self, request: PoolingRequest, texts: list[str]) -> list[tuple[Input, int]]:
        if request.max_text_tokens:
            texts = [self._model.first_tokens(text, request.max_text_tokens) for text in texts]
        inputs: list[Input] = [text if request.query is None else (request.query, text) for text in texts]
        return list(zip(inputs, self._model.count_tokens(inputs), strict=True))

    def _compute(self, chunks: list[Chunk]) -> list[tuple[np.ndarray, float]]:
        """Returns each chunk's values, with its share of the seconds that the batch took."""
        began = time.perf_counter()
        texts = [text for chunk in chunks for text in chunk]
        passes = list(_passes(texts))
        computed = [
            self._model.compute([texts[index].input for index in members], texts[members[0]].max_tokens)
            for members in passes
        ]
        values = np.concatenate(computed)[np.argsort(np.concatenate(passes))]
        by_chunk = np.split(values, np.cumsum([len(chunk) for chunk in chunks[:-1]], dtype=int))
        token_s = (time.perf_counter() - began) / sum(map(_size, chunks))
        return [(values, _size(chunk) * token_s) for values, chunk in zip(by_chunk, chunks, strict=True)]

    @serve.batch(
        max_batch_size=BATCH_TOKENS,
        batch_wait_timeout_s=0,  # A batch takes what has queued up behind the one before it.
        batch_size_fn=lambda chunks: sum(map(_size, chunks)),
    )
    async def _compute_batch(self, chunks: list[Chunk]) -> list[tuple[np.ndarray, float]]:
        return await asyncio.wrap_future(self._computing.submit(self._compute, chunks))

    @asynccontextmanager
    async def _share_of_the_queue(self, client: int, size: int) -> AsyncIterator[None]:
        """Keeps one API key from queueing more than two batches, however many requests it sends."""
        async with self._turns.setdefault(client, asyncio.Lock()):
            while self._queued_tokens[client] + size > 2 * BATCH_TOKENS:
                await self._chunk_done.wait()
        self._queued_tokens[client] += size
        try:
            yield
        finally:
            self._queued_tokens[client] -= size
            self._chunk_done.set()
            self._chunk_done.clear()

    def _refusal(self, request: PoolingRequest) -> PoolingRefusal | None:
        model = self._model
        if (request.dimensions or 0) > model.dimensions:
            return PoolingRefusal(f"'dimensions' is over the model's {model.dimensions}.", "dimensions")
        cut_to = request.cut_to or MODELS_LIMIT
        if cut_to != MODELS_LIMIT and not model.special_tokens < cut_to <= model.max_tokens:
            allowed = f"from {model.special_tokens + 1} to {model.max_tokens}"
            return PoolingRefusal(
                f"'truncate_prompt_tokens' must be -1, or {allowed}.", "truncate_prompt_tokens"
            )
        return None

    def _too_long(self, request: PoolingRequest, index: int, length: int) -> PoolingRefusal:
        param, what = ("input", "has") if request.query is None else ("documents", "and the query have")
        message = (
            f"'{param}[{index}]' {what} {length} tokens, and the maximum context length allows "
            f"{self._model.max_tokens}. Split the text, or set 'truncate_prompt_tokens' to -1 to have it cut."
        )
        return PoolingRefusal(message, param, "context_length_exceeded")

    async def answer(self, request: PoolingRequest) -> PoolingResult | PoolingRefusal:
        """Computes all of a request's texts, or none of them."""
        if refusal := self._refusal(request):
            return refusal
        max_tokens = request.cut_to if request.cut_to and request.cut_to > 0 else self._model.max_tokens
        texts: list[_Text] = []
        characters = [len(request.query or "") + len(text) for text in request.texts]
        for run in _runs(characters, _COUNTED_CHARACTERS):
            share = min(BATCH_TOKENS * sum(characters[run]) // _COUNTED_CHARACTERS, BATCH_TOKENS)
            async with self._share_of_the_queue(request.client, share):
                counting = self._counting.submit(self._inputs_and_lengths, request, request.texts[run])
                counted = await asyncio.wrap_future(counting)
            for item, length in counted:
                if length > max_tokens and not request.cut_to:
                    return self._too_long(request, len(texts), length)
                texts.append(_Text(item, min(length, max_tokens), max_tokens))

        order = sorted(range(len(texts)), key=lambda index: texts[index].length)
        results = []
        for run in _runs([texts[index].length for index in order], BATCH_TOKENS):
            chunk = [texts[index] for index in order[run]]
            async with self._share_of_the_queue(request.client, _size(chunk)):
                results.append(await self._compute_batch(chunk))
        values = np.concatenate([values for values, _ in results])[np.argsort(order)]
        if request.dimensions:
            values = self._model.shortened(values, request.dimensions)
        tokens = sum(text.length for text in texts)
        return PoolingResult(values, tokens, sum(seconds for _, seconds in results))
