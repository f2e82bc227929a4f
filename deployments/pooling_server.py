"""Serves an embedding or a reranking model: it checks each request, and shares the model out in batches.

A request is cut into *chunks* of texts with similar lengths, and has one chunk in Serve's batch queue at a
time. So a short request waits for a chunk of each long one, and never for all of it.
"""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from ray import serve

from protocol.pooling import MODELS_LIMIT, Input, PoolingRefusal, PoolingRequest, PoolingResult

if TYPE_CHECKING:
    from inference.pooling.model import PoolingModel

Result = TypeVar("Result")
# A batch has at most this many tokens, unless one text has more. On a CPU, larger ones are no more efficient.
BATCH_TOKENS = 2048
_COUNTED_CHARACTERS = 2**16  # Tokens are counted for this much text at a time, which takes about 20 ms.


class _Chunk(NamedTuple):
    inputs: list[Input]
    max_tokens: int  # Each input is cut to this.
    size: int  # its tokens with their padding, but at most BATCH_TOKENS


def _runs(sizes: list[int], limit: int) -> Iterator[slice]:
    """Cuts a list into runs whose padded sizes are within the limit. A larger item is a run of its own."""
    start = largest = 0
    for index, size in enumerate(sizes):
        largest = max(largest, size)
        if index > start and largest * (index + 1 - start) > limit:
            yield slice(start, index)
            start, largest = index, size
    yield slice(start, len(sizes))


class PoolingServer:
    def __init__(self, model: "PoolingModel") -> None:
        self._model = model
        self._thread = ThreadPoolExecutor(1, "pooling")
        self._queued_tokens = Counter[int]()  # by client
        self._turns: dict[int, asyncio.Lock] = {}  # by client
        self._chunk_done = asyncio.Event()

    async def _on_thread(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    def _inputs_and_lengths(self, request: PoolingRequest, texts: list[str]) -> list[tuple[Input, int]]:
        if request.max_text_tokens:
            texts = [self._model.first_tokens(text, request.max_text_tokens) for text in texts]
        inputs: list[Input] = [text if request.query is None else (request.query, text) for text in texts]
        return list(zip(inputs, self._model.count_tokens(inputs), strict=True))

    def _compute(self, chunks: list[_Chunk]) -> list[tuple[np.ndarray, float]]:
        """Returns each chunk's values, with its share of the seconds that the batch took."""
        began = time.perf_counter()
        values: dict[int, np.ndarray] = {}  # by the chunk's index
        for max_tokens in {chunk.max_tokens for chunk in chunks}:
            alike = {
                index: chunk.inputs for index, chunk in enumerate(chunks) if chunk.max_tokens == max_tokens
            }
            computed = self._model.compute([item for inputs in alike.values() for item in inputs], max_tokens)
            ends = np.cumsum([len(inputs) for inputs in alike.values()])
            values.update(zip(alike, np.split(computed, ends[:-1]), strict=True))
        token_s = (time.perf_counter() - began) / sum(chunk.size for chunk in chunks)
        return [(values[index], chunk.size * token_s) for index, chunk in enumerate(chunks)]

    @serve.batch(
        max_batch_size=BATCH_TOKENS,
        batch_wait_timeout_s=0,  # A batch takes what has queued up behind the one before it.
        batch_size_fn=lambda chunks: sum(chunk.size for chunk in chunks),
    )
    async def _compute_batch(self, chunks: list[_Chunk]) -> list[tuple[np.ndarray, float]]:
        return await self._on_thread(self._compute, chunks)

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
        inputs: list[Input] = []
        lengths: list[int] = []
        characters = [len(request.query or "") + len(text) for text in request.texts]
        for run in _runs(characters, _COUNTED_CHARACTERS):
            async with self._share_of_the_queue(
                request.client, min(sum(characters[run]) // 32, BATCH_TOKENS)
            ):
                counted = await self._on_thread(self._inputs_and_lengths, request, request.texts[run])
            for item, length in counted:
                if length > max_tokens and not request.cut_to:
                    return self._too_long(request, len(inputs), length)
                inputs.append(item)
                lengths.append(min(length, max_tokens))

        order = sorted(range(len(inputs)), key=lengths.__getitem__, reverse=True)
        results = []
        for run in _runs([lengths[index] for index in order], BATCH_TOKENS):
            members = order[run]
            size = min(max(len(members) * lengths[members[0]], 1), BATCH_TOKENS)
            async with self._share_of_the_queue(request.client, size):
                chunk = _Chunk([inputs[index] for index in members], max_tokens, size)
                results.append(await self._compute_batch(chunk))
        values = np.concatenate([values for values, _ in results])[np.argsort(order)]
        if request.dimensions:
            values = self._model.shortened(values, request.dimensions)
        return PoolingResult(values, sum(lengths), sum(seconds for _, seconds in results))
