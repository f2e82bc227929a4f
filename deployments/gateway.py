"""The HTTP routes."""

import asyncio
import resource
import time
from collections import Counter
from collections.abc import Callable, Sequence
from importlib import resources
from typing import Any, TypeVar

from fastapi import FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import ValidationError
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware

from deployments.api.access import Access
from deployments.api.admission import Admission
from deployments.api.answer.answer import Answer
from deployments.api.answer.messages import MessageWriter
from deployments.api.answer.responses import ResponseWriter
from deployments.api.answer.writers import Writer
from deployments.api.errors import ApiError, ErrorBody, from_validation, json_response, path_of
from deployments.api.middleware import IngressMiddleware
from deployments.api.prompts.builder import Prompts
from deployments.api.request_log import RequestLog, Style, current_record
from deployments.api.schemas.completions import ChatCompletion, Completion
from deployments.api.schemas.messages import CountRequest, MessageAsChat, MessageRequest
from deployments.api.schemas.responses import ResponseRequest
from deployments.api.schemas.tokens import DetokenizeRequest, TokenizeRequest
from deployments.api.warnings import HEADER, WarningsMiddleware, refuse_unknown
from deployments.lanes import Lanes
from monitoring.metrics import STAGES, exposition
from policies.paper import problem
from policies.paper.models import MAX_LENGTH, MAX_OUTPUT

Result = TypeVar("Result")
_PAGE_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; "
    "connect-src 'self'; img-src data:"
)


def _as_api_error(error: Exception) -> ApiError:
    if isinstance(error, ValidationError):
        return from_validation(error)
    if isinstance(error, RequestValidationError):  # of a query
        name = str(error.errors()[0]["loc"][-1])
        return ApiError(400, f"'{name}': {error.errors()[0]['msg']}.", name)
    if isinstance(error, HTTPException):
        return ApiError(error.status_code, f"{error.detail}.")
    assert isinstance(error, ApiError)
    return error


class Gateway:
    def __init__(
        self,
        lanes: Lanes,
        prompts: Prompts,
        policy: str,
        access: Access,
        cors_origins: Sequence[str] = (),
        log_style: Style = "plain",
    ) -> None:
        self.lanes, self.prompts, self.policy, self.limits = lanes, prompts, policy, prompts.limits
        self._started = int(time.time())
        self._planning = asyncio.Lock()
        self._preparing, self._tokenising = Admission(self.limits), Counter[int]()
        self._clients = max(len(access.keys), 1)
        self._page = resources.files("monitoring").joinpath("live.html").read_text("utf-8")
        self.app = app = FastAPI(
            title="Tandem", docs_url=None, redoc_url=None, responses={"4XX": {"model": ErrorBody}}
        )
        app.router.route_class = self._preparing.route_class()
        app.add_middleware(WarningsMiddleware, prompts.served.passes_unknown_fields)
        app.add_middleware(IngressMiddleware, self.limits, access, self._refuse)
        if cors_origins:  # outside the guard, since a preflight has no key
            app.add_middleware(
                CORSMiddleware,
                allow_origins=cors_origins,
                allow_methods=["*"],
                allow_headers=["*"],
                expose_headers=[HEADER, "Tandem-Request-Id"],
            )
        for kind in (ApiError, RequestValidationError, ValidationError, HTTPException):
            app.add_exception_handler(kind, self._on_error)
        app.post("/v1/chat/completions")(self.chat_completions)
        app.post("/v1/completions")(self.completions)
        app.post("/v1/responses")(self._responses)
        app.post("/v1/messages")(self._messages)
        app.post("/v1/messages/count_tokens")(self._count_tokens)
        app.post("/tokenize")(self._tokenize)
        app.post("/detokenize")(self._detokenize)
        app.post("/plan")(self.plan)
        app.get("/v1/models")(self.models)
        app.get("/v1/models/{name:path}")(self.model)
        for route in (self.health, self.status, self.profile, self.metrics):
            app.get(f"/{route.__name__}")(route)
        app.head("/health", include_in_schema=False)(self.health)
        app.get("/", include_in_schema=False)(self.page)
        app.add_middleware(RequestLog, {getattr(route, "path", "") for route in app.routes}, log_style)

    def _refuse(self, error: ApiError) -> Response:
        self.lanes.metrics.errors[error.kind].inc()
        return error.response()

    async def _on_error(self, request: Request, error: Exception) -> Response:
        response = self._refuse(_as_api_error(error).for_path(path_of(request)))
        response.headers.update(getattr(error, "headers", None) or {})
        return response

    @property
    def _context(self) -> int:
        return self.lanes.context or self.prompts.served.context

    def _name(self, asked_for: str | None) -> str:
        return asked_for or self.prompts.served.names[0]

    async def _tokenised(self, count: int, work: Callable[..., Result], *arguments: Any) -> Result:
        """Meanwhile its sequences count as queued. A full queue still takes a key that has less than its
        share.
        """
        client, depth = current_record().client.number, self.limits.queue_depth
        own = self.lanes.load_of(client) + self._tokenising[client] + count
        if self.lanes.load + self._tokenising.total() + count > depth and own > max(
            depth // self._clients, 1
        ):
            raise ApiError(429, f"The queue is full: limits.queue_depth is {depth}.")
        self._tokenising[client] += count
        try:
            return await self._preparing.run(work, *arguments)
        finally:
            self._tokenising[client] -= count

    async def _generate(self, body: Completion | ChatCompletion, writer: Writer | None = None) -> Response:
        count = await self._preparing.run(self.prompts.check, body)
        requests, readings = await self._tokenised(count, self.prompts.prepare, body, self._context)
        return Answer(
            self.lanes, self.prompts.tokenizer, body, requests, self._name(body.model), readings, writer
        )

    async def _as_chat(self, body: ResponseRequest | CountRequest) -> ChatCompletion:
        kind = ChatCompletion if isinstance(body, ResponseRequest) else MessageAsChat
        chat = await self._preparing.run(lambda: kind.model_validate(body.as_chat()))
        refuse_unknown()
        return chat

    async def chat_completions(self, body: ChatCompletion) -> Response:
        return await self._generate(body)

    async def completions(self, body: Completion) -> Response:
        return await self._generate(body)

    async def _responses(self, body: ResponseRequest) -> Response:
        writer = await self._preparing.run(ResponseWriter, body, self._name(body.model))
        return await self._generate(await self._as_chat(body), writer)

    async def _messages(self, body: MessageRequest) -> Response:
        writer = MessageWriter(self._name(body.model), body.max_tokens)
        return await self._generate(await self._as_chat(body), writer)

    async def _count_tokens(self, body: CountRequest) -> Response:
        tokens = await self._tokenised(1, self.prompts.tokenize, await self._as_chat(body))
        return json_response({"input_tokens": len(tokens)})

    async def _tokenize(self, body: TokenizeRequest) -> Response:
        def answer() -> Response:
            tokens = self.prompts.tokenize(body.as_completion())
            spellings = (
                self.prompts.tokenizer.convert_ids_to_tokens(tokens) if body.return_token_strs else None
            )
            sizes = {"count": len(tokens), "max_model_len": self._context}
            return json_response(sizes | {"tokens": tokens, "token_strs": spellings})

        return await self._tokenised(1, answer)

    async def _detokenize(self, body: DetokenizeRequest) -> Response:
        return json_response(
            {"prompt": await self._tokenised(1, self.prompts.detokenize, body.tokens, body.model)}
        )

    async def plan(self, body: problem.Problem) -> problem.Answer:
        """The paper's plan. Its bandwidth shares are for a radio scheduler; Tandem drives no radio."""
        tasks, limit = len(body.tasks), self.limits.plan_tasks
        lengths = body.max_length if body.length is None else 1
        if tasks > limit or tasks**2 * body.max_output * lengths > limit**2 * MAX_OUTPUT * MAX_LENGTH:
            message = f"The plan is over limits.plan_tasks: {limit} tasks at the default lengths."
            raise ApiError(400, message, "tasks")
        if self._planning.locked():
            raise ApiError(429, "Another plan is being computed.")
        try:
            async with self._planning:
                return await asyncio.to_thread(body.solve)
        except ValueError as error:
            raise ApiError(400, str(error)) from error

    async def model(self, name: str) -> Response:
        return json_response(self._describe(name))

    def _describe(self, name: str) -> dict[str, Any]:
        if name not in self.prompts.served.names:
            raise ApiError(404, f"The model {name[:80]!r} is not served here.", "model", "model_not_found")
        return {
            "id": name,
            "object": "model",
            "created": self._started,
            "owned_by": "tandem",
            "max_model_len": self._context,
        }

    async def models(self) -> Response:
        return json_response({"object": "list", "data": list(map(self._describe, self.prompts.served.names))})

    async def health(self) -> Response:
        """200 while any lane can generate, with or without its drafter."""
        return (
            json_response({"status": "ok"})
            if self.lanes.ready
            else ApiError(503, "No verifier is up.").response()
        )

    async def status(self, timeline: bool = False) -> Response:
        down = {"up": False, "node": None, "pid": None, "model": None, "sequences": 0}
        reports = [
            report or {"plan": None, "stages": dict.fromkeys(STAGES, down | {"lane": lane})}
            for lane, report in enumerate(await self.lanes.reports("timeline" if timeline else "status"))
        ]
        plans = [report["plan"] for report in reports]
        content: dict[str, Any] = {
            "model": self.prompts.served.names[0],
            "policy": self.policy,
            "open_files_limit": resource.getrlimit(resource.RLIMIT_NOFILE)[0],
            "plan": plans[0],
            "lanes": [
                {
                    "up": lane.link is not None,
                    "pid": lane.pid,
                    "sequences": len(lane.generations),
                    "plan": plan,
                }
                for lane, plan in zip(self.lanes.lanes, plans, strict=True)
            ],
            "stages": {stage: [report["stages"][stage] for report in reports] for stage in STAGES},
        }
        # After each lane's own, so that a lane's number is still the index of that.
        content["stages"]["draft"] += [each for report in reports for each in report.get("more_drafters", ())]
        if timeline:
            content["timeline"] = [span for report in reports for span in report.get("timeline", ())]
        return json_response(content)

    async def profile(self, lane: int = Query(0, ge=0)) -> Response:
        """A lane's measured costs, for `tandem simulate --profile`."""
        reports = await self.lanes.reports("profile")
        if lane >= len(reports) or not reports[lane]:
            raise ApiError(404, f"Lane {lane} is not running.", "lane")
        return json_response(reports[lane])

    async def metrics(self) -> Response:
        reports = await self.lanes.reports("metrics")
        self.lanes.metrics.lanes_ready.set(self.lanes.ready)
        families = [family for report in (self.lanes.metrics.collect(), *reports) for family in report or ()]
        return Response(exposition(families), media_type=CONTENT_TYPE_LATEST)

    async def page(self) -> Response:
        return HTMLResponse(self._page, headers={"Content-Security-Policy": _PAGE_POLICY})
