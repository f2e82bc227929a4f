"""The routes for embeddings and reranking. They pass each request to the deployment that has the model."""

import asyncio
import base64
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import NamedTuple

import msgspec
import numpy as np
from fastapi import Response
from starlette.types import Receive, Scope, Send

from deployments.api.errors import ApiError
from deployments.api.limits import Limits
from deployments.api.request_log import CLIENT_CLOSED, current_record
from deployments.api.schemas.body import Json
from deployments.api.schemas.pooling import EmbeddingRequest, RerankRequest
from inference.pooling.spec import EXAMPLES, Task
from protocol.pooling import PoolingRefusal, PoolingRequest, PoolingResult

# One API key's unfinished requests may hold this share of `limits.preparing_mb`, in characters.
_WAITING_SHARE = 0.25


class PoolingHandle(NamedTuple):
    """How the gateway reaches a model."""

    name: str
    # This raises ConnectionError if the model's replica is lost.
    call: Callable[[PoolingRequest], Awaitable[PoolingResult | PoolingRefusal]]


class _Deferred(Response):
    """A response that is computed as it is sent, and given up if the client leaves.

    A route holds its share of the budget for parsing until it returns, so it must not wait for the model.
    """

    def __init__(self, compute: Callable[[], Awaitable[Response]]) -> None:
        super().__init__()
        self._compute = compute

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        answer = asyncio.ensure_future(self._compute())
        hang_up = asyncio.ensure_future(receive())  # The body has been read, so only a disconnect can come.
        try:
            await asyncio.wait([answer, hang_up], return_when=asyncio.FIRST_COMPLETED)
            response = answer.result() if answer.done() else Response(status_code=CLIENT_CLOSED)
        finally:
            answer.cancel()
            hang_up.cancel()
        await response(scope, receive, send)


def _usage(result: PoolingResult) -> Json:
    return {"prompt_tokens": result.tokens, "total_tokens": result.tokens}


def _embeddings(body: EmbeddingRequest, _: PoolingRequest, result: PoolingResult) -> Json:
    def encoded(vector: np.ndarray) -> str | msgspec.Raw:
        if body.encoding_format == "base64":
            return base64.b64encode(vector.astype("<f4").tobytes()).decode()
        return msgspec.Raw(msgspec.json.encode(vector.tolist()))  # One call for all would hold the GIL.

    data = [
        {"object": "embedding", "index": index, "embedding": encoded(vector)}
        for index, vector in enumerate(result.values)
    ]
    return {"object": "list", "data": data, "usage": _usage(result)}


def _ranking(body: RerankRequest, request: PoolingRequest, result: PoolingResult) -> Json:
    ranked = []
    for index in np.argsort(-result.values, kind="stable")[: body.top_n or None].tolist():
        document = {"document": {"text": request.texts[index]}} if body.return_documents else {}
        ranked.append({"index": index, "relevance_score": float(result.values[index]), **document})
    return {"id": f"rerank-{current_record().id}", "results": ranked, "usage": _usage(result)}


class PoolingRoutes:
    def __init__(
        self, handles: Mapping[Task, PoolingHandle], limits: Limits, key_count: Callable[[], int]
    ) -> None:
        self._handles = handles
        self._limits = limits
        self._key_count = key_count
        self._requests = Counter[int]()  # the unfinished requests, by client
        self._characters = Counter[int]()  # their text, by client

    @property
    def names(self) -> list[str]:
        return [handle.name for handle in self._handles.values()]

    async def embeddings(self, body: EmbeddingRequest) -> Response:
        """Returns a vector for each text."""
        return self._respond("embedding", body, "input", partial(_embeddings, body))

    async def rerank(self, body: RerankRequest) -> Response:
        """Returns the documents in the order of their relevance to the query."""
        return self._respond("reranking", body, "documents", partial(_ranking, body))

    def _respond(
        self,
        task: Task,
        body: EmbeddingRequest | RerankRequest,
        param: str,
        write: Callable[[PoolingRequest, PoolingResult], Json],
    ) -> Response:
        handle = self._handles.get(task)
        if not handle:
            message = (
                f"This server has no {task} model. Start it with one, such as {task}.model={EXAMPLES[task]}."
            )
            raise ApiError(404, message, "model", "model_not_found")
        if body.model and body.model != handle.name:
            message = f"{body.model[:80]!r} is not the {task} model here. Ask for {handle.name!r}."
            raise ApiError(404, message, "model", "model_not_found")
        request = body.as_request(current_record().client.number)
        self._check(request, param)

        async def compute() -> Response:
            result = await self._call(task, handle, request)
            content = await asyncio.to_thread(write, request, result)
            return Response(
                msgspec.json.encode(content | {"model": handle.name}), media_type="application/json"
            )

        return _Deferred(compute)

    def _check(self, request: PoolingRequest, param: str) -> None:
        count, limits = len(request.texts), self._limits
        if count > limits.inputs:
            raise ApiError(400, f"{param!r} is over limits.inputs: {count} against {limits.inputs}.", param)
        # The query is tokenised again with each document.
        if count * len(request.query or "") > limits.body_bytes:
            raise ApiError(
                400, f"'query' for each document is over limits.body_bytes, {limits.body_bytes}.", "query"
            )
        try:
            "".join([request.query or "", *request.texts]).encode()
        except UnicodeError:
            raise ApiError(400, "The request is not valid Unicode.", param) from None

    def _check_room(self, client: int) -> None:
        """Refuses a request if the queue is full, unless its API key holds less than an equal share of it."""
        depth = self._limits.queue_depth
        if self._requests.total() >= depth and self._requests[client] >= depth / self._key_count():
            raise ApiError(429, f"The queue is full: limits.queue_depth is {depth}.")
        budget_mb = self._limits.preparing_mb
        if self._characters[client] > _WAITING_SHARE * budget_mb * 2**20:
            raise ApiError(429, f"Too much is waiting to be read: limits.preparing_mb is {budget_mb:g}.")

    async def _call(self, task: Task, handle: PoolingHandle, request: PoolingRequest) -> PoolingResult:
        """Has the model answer a request, and records that for the log and the metrics."""
        if not request.texts:  # A search may well have found nothing to rerank.
            return PoolingResult(np.empty(0), 0, 0.0)
        client, characters = request.client, sum(map(len, request.texts))
        self._check_room(client)
        record = current_record()
        sent_at = time.monotonic()
        self._requests[client] += 1
        self._characters[client] += characters
        try:
            result = await handle.call(request)
        except ConnectionError as error:
            raise ApiError(503, f"The {task} model is not available. {error}") from None
        finally:
            self._requests[client] -= 1
            self._characters[client] -= characters
        if isinstance(result, PoolingRefusal):
            raise ApiError(400, *result)
        record.stats = {"texts": len(request.texts), "tokens_in": result.tokens}
        record.tokens = {task: result.tokens}
        queue_s = max(time.monotonic() - sent_at - result.compute_s, 0)
        record.phases = {"prepare": sent_at - record.began_at, "queue": queue_s, "prompt": result.compute_s}
        return result
