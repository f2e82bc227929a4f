"""The gateway's HTTP routes: the OpenAI and Anthropic APIs, tokenising, status and metrics."""

import asyncio
import resource
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from typing import Any, TypeVar

from fastapi import FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from fastapi.routing import APIRoute
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import ValidationError
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware

from deployments.api.access import Access
from deployments.api.admission import Admission
from deployments.api.answer.answer import Answer
from deployments.api.answer.messages import MessageWriter
from deployments.api.answer.responses import ResponseWriter
from deployments.api.answer.writers import CompletionWriter, Writer
from deployments.api.errors import ApiError, ErrorBody, from_validation, json_response, path_of
from deployments.api.keys import Keys
from deployments.api.middleware import IngressMiddleware
from deployments.api.pooling import PoolingHandle, PoolingRoutes
from deployments.api.prompts.builder import Prompts
from deployments.api.request_log import RequestLogMiddleware, Style, current_record
from deployments.api.schemas.completions import ChatCompletion, Completion
from deployments.api.schemas.messages import CountRequest, MessageAsChat, MessageRequest
from deployments.api.schemas.responses import ResponseRequest
from deployments.api.schemas.tokens import DetokenizeRequest, TokenizeRequest
from deployments.api.warnings import HEADER, WarningsMiddleware, refuse_unknown
from deployments.lanes import Lanes
from inference.pooling.spec import Task
from monitoring.metrics import STAGES, UsageMetrics, exposition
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
    if isinstance(error, RequestValidationError):  # FastAPI validates only the query parameters
        name = str(error.errors()[0]["loc"][-1])
        return ApiError(400, f"'{name}': {error.errors()[0]['msg']}.", name)
    if isinstance(error, HTTPException):
        return ApiError(error.status_code, f"{error.detail}.")
    assert isinstance(error, ApiError)
    return error


def _status_when_down(lane: int) -> dict[str, Any]:
    """Returns the status report that stands in for a controller that does not answer."""
    stage = {"up": False, "node": None, "pid": None, "model": None, "sequences": 0, "lane": lane}
    return {"plan": None, "stages": dict.fromkeys(STAGES, stage)}


def _stages_of_all_lanes(reports: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    """Merges the lanes' stages. A split verifier is listed as its parts, in the order of their layers."""
    # Further drafters go last, so that a lane's number is still the index of its first drafter.
    drafters = [report["stages"]["draft"] for report in reports]
    verifiers: list[dict[str, Any]] = []
    helpers: list[dict[str, Any]] = []
    for report in reports:
        drafters += report.get("more_drafters", ())
        verifiers += report.get("parts") or [report["stages"]["verify"]]
        helpers += report.get("helpers", ())
    return {"draft": drafters, "verify": verifiers, "helpers": helpers}


class Gateway:
    """Builds the FastAPI app, whose routes tokenise requests and hand their sequences to the lanes."""

    def __init__(
        self,
        lanes: Lanes,
        prompts: Prompts,
        policy: str,
        access: Access,
        cors_origins: Sequence[str] = (),
        log_style: Style = "plain",
        pooling: Mapping[Task, PoolingHandle] = {},
    ) -> None:
        self.lanes = lanes
        self.prompts = prompts
        self.policy = policy
        self.limits = prompts.limits
        self._started = int(time.time())
        self._plan_lock = asyncio.Lock()
        self._admission = Admission(self.limits)
        self._tokenising = Counter[int]()  # the sequences that are being tokenised, by client
        self._usage = UsageMetrics()
        self._keys = Keys(access.keys, access.keys_file, self._usage.add_key)
        self._pooling = PoolingRoutes(pooling, self.limits, lambda: self._keys.count)
        self._page = resources.files("monitoring").joinpath("live.html").read_text("utf-8")
        self.app = app = FastAPI(
            title="Tandem", docs_url=None, redoc_url=None, responses={"4XX": {"model": ErrorBody}}
        )
        app.router.route_class = self._admission.route_class()
        app.add_middleware(WarningsMiddleware, prompts.served.passes_unknown_fields)
        app.add_middleware(IngressMiddleware, self.limits, access, self._keys, self._refuse)
        if cors_origins:
            # CORS wraps IngressMiddleware, because a browser's preflight request has no API key.
            app.add_middleware(
                CORSMiddleware,
                allow_origins=cors_origins,
                allow_methods=["*"],
                allow_headers=["*"],
                expose_headers=[HEADER, "Tandem-Request-Id"],
            )
        for error_class in (ApiError, RequestValidationError, ValidationError, HTTPException):
            app.add_exception_handler(error_class, self._on_error)
        self._add_routes(app)
        paths = {getattr(route, "path", "") for route in app.routes}
        app.add_middleware(RequestLogMiddleware, paths, log_style, self._usage)

    def _add_routes(self, app: FastAPI) -> None:
        app.post("/v1/chat/completions")(self.chat_completions)
        app.post("/v1/completions")(self.completions)
        app.post("/v1/responses")(self._responses)
        app.post("/v1/messages")(self._messages)
        app.post("/v1/messages/count_tokens")(self._count_tokens)
        app.post("/v1/embeddings")(self._pooling.embeddings)
        app.post("/v1/rerank")(self._pooling.rerank)
        for alias in ("/rerank", "/v2/rerank"):  # vLLM has both, and Cohere's client calls the second.
            app.post(alias, include_in_schema=False)(self._pooling.rerank)
        app.get("/tokenizer_info")(self._tokenizer_info)
        app.post("/tokenize")(self._tokenize)
        app.post("/detokenize")(self._detokenize)
        app.post("/plan")(self.plan)
        app.get("/v1/models")(self.models)
        app.get("/v1/models/{name:path}")(self.model)
        for route in (self.health, self.status, self.profile, self.metrics):
            app.get(f"/{route.__name__}")(route)
        app.head("/health", include_in_schema=False)(self.health)
        app.get("/", include_in_schema=False)(self.page)

    def _refuse(self, error: ApiError) -> Response:
        """Counts an error in the metrics, and returns its response."""
        self.lanes.metrics.errors[error.kind].inc()
        return error.response()

    def _unknown_route(self) -> ApiError:
        listed = (
            route for route in self.app.routes if isinstance(route, APIRoute) and route.include_in_schema
        )
        routes = ", ".join(f"{min(route.methods)} {route.path_format}" for route in listed)
        return ApiError(404, f"There is no such route. This server has: {routes}.")

    async def _on_error(self, request: Request, error: Exception) -> Response:
        if isinstance(error, HTTPException) and error.status_code == 404:
            error = self._unknown_route()
        response = self._refuse(_as_api_error(error).for_path(path_of(request)))
        response.headers.update(getattr(error, "headers", None) or {})
        return response

    @property
    def _context(self) -> int:
        """The context length that the lanes report, or the configured one until a lane has reported."""
        return self.lanes.context or self.prompts.served.context

    def _model_name(self, requested: str | None) -> str:
        return requested or self.prompts.served.names[0]

    async def _run_as_queued(self, count: int, work: Callable[..., Result], *arguments: Any) -> Result:
        """Runs tokeniser work on a thread, and counts it as `count` queued sequences meanwhile.

        A full queue refuses it with 429, unless its API key holds no more than an equal share of the queue.
        """
        client = current_record().client.number
        depth = self.limits.queue_depth
        total_load = self.lanes.load + self._tokenising.total() + count
        client_load = self.lanes.load_of(client) + self._tokenising[client] + count
        fair_share = max(depth // self._keys.count, 1)
        if total_load > depth and client_load > fair_share:
            raise ApiError(429, f"The queue is full: limits.queue_depth is {depth}.")
        self._tokenising[client] += count
        try:
            return await self._admission.run(work, *arguments)
        finally:
            self._tokenising[client] -= count

    async def _generate(self, body: Completion | ChatCompletion, writer: Writer | None = None) -> Response:
        """Checks and tokenises a request, and starts its sequences. The default writer is for completions."""
        count = await self._admission.run(self.prompts.check, body)
        requests, options = await self._run_as_queued(count, self.prompts.prepare, body, self._context)
        writer = writer or CompletionWriter(self.prompts.tokenizer, body, self._model_name(body.model))
        return Answer(self.lanes, self.prompts.tokenizer, body, requests, options, writer)

    async def _as_chat(self, body: ResponseRequest | CountRequest) -> ChatCompletion:
        """Translates a request of the Responses or Messages API to a chat completion."""
        chat_class = ChatCompletion if isinstance(body, ResponseRequest) else MessageAsChat
        chat = await self._admission.run(lambda: chat_class.model_validate(body.as_chat()))
        refuse_unknown()
        return chat

    async def chat_completions(self, body: ChatCompletion) -> Response:
        return await self._generate(body)

    async def completions(self, body: Completion) -> Response:
        return await self._generate(body)

    async def _responses(self, body: ResponseRequest) -> Response:
        writer = await self._admission.run(ResponseWriter, body, self._model_name(body.model))
        return await self._generate(await self._as_chat(body), writer)

    async def _messages(self, body: MessageRequest) -> Response:
        writer = MessageWriter(self._model_name(body.model), body.max_tokens)
        return await self._generate(await self._as_chat(body), writer)

    async def _count_tokens(self, body: CountRequest) -> Response:
        tokens = await self._run_as_queued(1, self.prompts.tokenize, await self._as_chat(body))
        return json_response({"input_tokens": len(tokens)})

    async def _tokenize(self, body: TokenizeRequest) -> Response:
        def answer() -> Response:
            tokens = self.prompts.tokenize(body.as_completion())
            token_strs = None
            if body.return_token_strs:
                token_strs = self.prompts.tokenizer.convert_ids_to_tokens(tokens)
            sizes = {"count": len(tokens), "max_model_len": self._context}
            return json_response(sizes | {"tokens": tokens, "token_strs": token_strs})

        return await self._run_as_queued(1, answer)

    async def _tokenizer_info(self) -> Response:
        """Describes the tokenizer, for clients such as lm-eval that use /tokenize in place of their own."""
        tokenizer = self.prompts.tokenizer
        names = ("bos_token", "eos_token", "pad_token", "unk_token", "chat_template")
        fields = {name: getattr(tokenizer, name) for name in names}
        return json_response(
            fields | {"tokenizer_class": type(tokenizer).__name__, "model_max_length": self._context}
        )

    async def _detokenize(self, body: DetokenizeRequest) -> Response:
        prompt = await self._run_as_queued(1, self.prompts.detokenize, body.tokens, body.model)
        return json_response({"prompt": prompt})

    async def plan(self, body: problem.Problem) -> problem.Answer:
        """Solves the paper's planning problem.

        The bandwidth shares in the answer are meant for a radio scheduler. Tandem itself drives no radio.
        """
        tasks = len(body.tasks)
        limit = self.limits.plan_tasks
        # The solver's work grows with the square of the tasks, the output length, and the number of
        # speculation lengths that it tries. It may do as much as `limit` tasks take at the default lengths.
        lengths_tried = body.max_length if body.length is None else 1
        work = tasks**2 * body.max_output * lengths_tried
        if tasks > limit or work > limit**2 * MAX_OUTPUT * MAX_LENGTH:
            message = f"The plan is over limits.plan_tasks: {limit} tasks at the default lengths."
            raise ApiError(400, message, "tasks")
        if self._plan_lock.locked():
            raise ApiError(429, "Another plan is being computed.")
        try:
            async with self._plan_lock:
                return await asyncio.to_thread(body.solve)
        except ValueError as error:
            raise ApiError(400, str(error)) from error

    async def model(self, name: str) -> Response:
        return json_response(self._describe(name))

    def _describe(self, name: str) -> dict[str, Any]:
        if name not in self._model_names:
            raise ApiError(404, f"The model {name[:80]!r} is not served here.", "model", "model_not_found")
        described = {"id": name, "object": "model", "created": self._started, "owned_by": "tandem"}
        return described if name in self._pooling.names else described | {"max_model_len": self._context}

    @property
    def _model_names(self) -> list[str]:
        return [*self.prompts.served.names, *self._pooling.names]

    async def models(self) -> Response:
        return json_response({"object": "list", "data": list(map(self._describe, self._model_names))})

    async def health(self) -> Response:
        """Answers 200 while any lane can generate, with or without its drafter, and 503 otherwise."""
        if self.lanes.ready:
            return json_response({"status": "ok"})
        return ApiError(503, "No verifier is up.").response()

    async def status(self, timeline: bool = False) -> Response:
        """Reports each lane and stage. With `timeline`, the report also lists their recent passes."""
        replies = await self.lanes.reports("timeline" if timeline else "status")
        reports = [report or _status_when_down(lane) for lane, report in enumerate(replies)]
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
            "stages": _stages_of_all_lanes(reports),
        }
        if timeline:
            content["timeline"] = [span for report in reports for span in report.get("timeline", ())]
        return json_response(content)

    async def profile(self, lane: int = Query(0, ge=0)) -> Response:
        """Returns a lane's measured costs, for `tandem simulate --profile`."""
        reports = await self.lanes.reports("profile")
        if lane >= len(reports) or not reports[lane]:
            raise ApiError(404, f"Lane {lane} is not running.", "lane")
        return json_response(reports[lane])

    async def metrics(self) -> Response:
        reports = await self.lanes.reports("metrics")
        self.lanes.metrics.lanes_ready.set(self.lanes.ready)
        reports = [self.lanes.metrics.collect(), self._usage.collect(), *reports]
        families = [family for report in reports for family in report or ()]
        return Response(exposition(families), media_type=CONTENT_TYPE_LATEST)

    async def page(self) -> Response:
        return HTMLResponse(self._page, headers={"Content-Security-Policy": _PAGE_POLICY})
