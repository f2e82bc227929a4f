"""A scheduler with real stages, in this process and on the wall clock. There is no HTTP, and links are
emulated by sleeping."""

import math
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import count
from typing import Any, NamedTuple

from benchmarks.servers import CORES
from inference.loading import load_drafter, load_verifier
from inference.models.sources.resolve import small_files
from inference.models.tokenizer import load_tokenizer
from inference.pair import check_pair
from inference.spec import StageSpec
from policies.costs.pass_cost import PassCost
from policies.scheduler import AT_ONCE, Scheduler
from policies.simulator import Result, Span
from policies.state.lane import Options
from protocol.messages import MAX_DRAFT_LENGTH, Release, Request, Sampling

GUEST = "guest"


class Machines(NamedTuple):
    shared: bool  # The two stages share both cores. Otherwise each has one.
    link_s: float = 0.0  # The round trip to the drafter.
    guest_link_s: float | None = None  # The round trip to a further drafter, if there is one.


class Arrival(NamedTuple):
    prompt: list[int]
    max_tokens: int
    at_s: float = 0.0
    sampling: dict[str, Any] = {}


class Stages:
    """The models, loaded once for all lanes. They have no prefix cache, as the lanes share prompts."""

    def __init__(self, verify: str, draft: str) -> None:
        settings: dict[str, Any] = {"dtype": "int4", "prefix_cache": False, "threads_alone": len(CORES)}
        pair = check_pair(StageSpec(draft, **settings), StageSpec(verify, **settings))
        self.end_tokens, self.tokenizer = list(pair.end_tokens), load_tokenizer(verify, small_files(verify))
        self.by_name: dict[str, Any] = {
            "draft": load_drafter(pair.draft),
            "verify": load_verifier(pair.verify),
            GUEST: load_drafter(pair.draft),
        }
        self.timings = {name: stage.time_calls(pair.draft.width) for name, stage in self.by_name.items()}
        self.threads = {name: ThreadPoolExecutor(1) for name in self.by_name}
        self.ids = count()

    def chat(self, prompt: str) -> list[int]:
        messages = [{"role": "user", "content": prompt}]
        return list(self.tokenizer.apply_chat_template(messages, add_generation_prompt=True)["input_ids"])


class Lane:
    def __init__(self, stages: Stages, machines: Machines) -> None:
        self._stages, self._calls = stages, dict[Future[Any], tuple[str, Any]]()
        self._salt = next(stages.ids).to_bytes(8)  # So the lane recalls no other lane's answers.
        self._links_s = {"draft": machines.link_s, "verify": 0.0}
        self.scheduler = Scheduler("adaptive", Options(longest_copy=MAX_DRAFT_LENGTH))
        if machines.guest_link_s is not None:
            self._links_s[GUEST] = machines.guest_link_s
            self.scheduler.add_drafter(GUEST)
        for name in self._links_s:
            capacity = stages.by_name[name].runner.engine.capacity
            self.scheduler.connected(name, capacity, PassCost.calibrated(stages.timings[name]))
        if machines.shared:
            self.scheduler.share_cores({"draft": len(CORES), "verify": len(CORES)})

    def _call(self, name: str, call: Any) -> Any:
        time.sleep(self._links_s[name] / 2)
        reply = self._stages.by_name[name].handle(call)
        time.sleep(self._links_s[name] / 2)
        return reply

    def _send(self, name: str, message: Any) -> None:
        thread = self._stages.threads[name]
        if isinstance(message, Release):
            thread.submit(self._stages.by_name[name].release, message.sequences)
        else:
            self._calls[thread.submit(self._call, name, message)] = name, message

    def _await_replies(self, until: float, result: Result) -> None:
        timeout_s = None if until == math.inf else max(until - time.monotonic(), 0)
        if not self._calls:
            time.sleep(timeout_s or 0)
        for done in wait(self._calls, timeout_s, FIRST_COMPLETED).done:
            (name, call), reply, now = self._calls.pop(done), done.result(), time.monotonic()
            self.scheduler.replied(call, reply, now)
            if name == "verify":
                result.spans.append(Span("verify", now - reply.seconds, now, len(call.scheduled), False))

    def _submit(self, arrival: Arrival, now: float) -> int:
        sampling = Sampling(prompt_length=len(arrival.prompt), cache_salt=self._salt, **arrival.sampling)
        request = Request(next(self._stages.ids), arrival.prompt, arrival.max_tokens, sampling)
        self.scheduler.arrive(request, now)
        return request.sequence

    def serve(self, arrivals: Sequence[Arrival], clients: int | None = None) -> Result:
        """Runs the requests to their ends. With `clients`, no more than that many are open at once."""
        result = Result(*([math.nan] * len(arrivals) for _ in range(3)))
        began, queue, open_requests = time.monotonic(), deque(enumerate(arrivals)), dict[int, int]()

        def next_arrival_at() -> float:
            has_room = len(open_requests) < (clients or math.inf)
            return began + queue[0][1].at_s if queue and has_room else math.inf

        while queue or open_requests or self._calls:
            now = time.monotonic()
            while next_arrival_at() <= now:
                index, arrival = queue.popleft()
                open_requests[self._submit(arrival, now)], result.arrivals[index] = index, now
            work = self.scheduler.step(now)
            for name, message in work.messages:
                self._send(name, message)
            for output in work.outputs:
                index = (
                    open_requests.pop(output.sequence) if output.finish else open_requests[output.sequence]
                )
                result.output_tokens += len(output.tokens)
                result.ends[index] = now
                if math.isnan(result.first_tokens[index]):
                    result.first_tokens[index] = now
            if work.wake_at != AT_ONCE:
                if self.scheduler.state.verify.call:
                    self.scheduler.run_deferred_work(time.monotonic())
                self._await_replies(min(work.wake_at, next_arrival_at()), result)
        return result
