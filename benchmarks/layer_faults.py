"""The soak of machines that run layers: helpers and parts freeze, die and join while requests are under way.

Every answer must have the same tokens and log-probabilities, to the bit, as on one machine.
"""

import asyncio
import contextlib
import os
import random
import signal
import string
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import httpx
import psutil

from benchmarks.hosting import TRUSTED, inviting, join_command, ready_helpers
from benchmarks.report import log
from benchmarks.servers import CORES, Program, Server, launched, tandem
from benchmarks.workload import Body, completions
from cluster.event_stream import parse_event
from cluster.load_generator import client_for
from tests.support.models import random_model, tiny_pair

Answer = list[tuple[str, float, dict[str, float]]]  # Each token has its log-probability and the best ones.
_PROMPT_TOKENS = (2400, 1700, 900)
_ANSWER_TOKENS = 150
_POLL_S = 0.02
_DEADLINE_S = 180  # for one round of requests, or for a machine to come back
_WORK_S = 0.1  # A machine is taken to be reading a prompt once it has worked for this long in a round.
# A part first freezes for less than a link's timeout. In every other lap, it freezes until it is replaced.
_PART_FREEZES_S = (2, 20)


class Fault(NamedTuple):
    kills: bool  # Otherwise the machine freezes.
    in_prompt: bool  # Otherwise it happens in mid-answer.

    def __str__(self) -> str:
        return f"{'dies' if self.kills else 'freezes'} in mid-{'prompt' if self.in_prompt else 'answer'}"


# The machines take these in turn. In this order, each of two machines dies once in a single lap.
_FAULTS = (Fault(False, True), Fault(False, False), Fault(True, False), Fault(True, True))


def _bodies() -> list[Body]:
    """Returns greedy and seeded requests. The last has the first one's start, for the prefix cache."""
    rng = random.Random(0)
    prompts = ["".join(rng.choices(string.ascii_lowercase, k=tokens)) for tokens in _PROMPT_TOKENS]
    prompts.append(prompts[0][: _PROMPT_TOKENS[0] // 2] + prompts[-1])
    bodies = completions(prompts, _ANSWER_TOKENS, logprobs=3, stream=True)
    return [body | {"temperature": index % 2, "seed": index} for index, body in enumerate(bodies)]


class Round:
    """Sends all the requests at once. A new salt keeps the server from reusing an earlier round's KV."""

    def __init__(self, server: Server) -> None:
        self._server = server
        salt = str(time.time_ns())
        self._bodies = [body | {"cache_salt": salt} for body in _bodies()]
        self.answers: list[Answer] = [[] for _ in self._bodies]

    def is_reading(self) -> bool:
        return not all(self.answers)

    def is_answering(self) -> bool:
        return not self.is_reading() and min(map(len, self.answers)) < _ANSWER_TOKENS // 2

    async def run(self) -> None:
        async with client_for(self._server.url) as client, asyncio.timeout(_DEADLINE_S):
            requests = zip(self._bodies, self.answers, strict=True)
            await asyncio.gather(*(_stream(client, body, answer) for body, answer in requests))


async def _stream(client: httpx.AsyncClient, body: Body, answer: Answer) -> None:
    async with client.stream("POST", "/v1/completions", json=body) as response:
        async for line in response.raise_for_status().aiter_lines():
            event = parse_event(line) or {}
            if "error" in event:
                raise SystemExit(f"An answer was lost: {event['error']}")
            for choice in event.get("choices", ()):
                if scores := choice.get("logprobs"):
                    answer += zip(
                        scores["tokens"], scores["token_logprobs"], scores["top_logprobs"], strict=True
                    )


def check_bits(answers: Sequence[Answer], expected: Sequence[Answer]) -> None:
    """Exits at the first token that differs. JSON keeps every bit of a float, so equality is exact."""
    for number, (answer, reference) in enumerate(zip(answers, expected, strict=True)):
        for position, (ours, theirs) in enumerate(zip(answer, reference, strict=False)):
            if ours != theirs:
                raise SystemExit(f"Token {position} of answer {number} is {ours}, and not {theirs}.")
        if len(answer) != len(reference):
            raise SystemExit(f"Answer {number} has {len(answer)} tokens, and not {len(reference)}.")


class Machine(Protocol):
    """A helper or a part, which the soak can disturb."""

    name: str

    def pid(self) -> int: ...

    def work_s(self) -> float | None:
        """Returns the time for which it has run layers, or None while it is not ready."""

    async def stay_frozen(self, requests: asyncio.Task[None], lap: int) -> None: ...

    def restart(self) -> None: ...


class Helper:
    """A trusted guest. The server must finish its requests without it."""

    def __init__(self, name: str, server: Server, launch: Callable[[], Program]) -> None:
        self.name = name
        self._server = server
        self._launch = launch
        self._guest = launch()

    def pid(self) -> int:
        return self._guest.pid

    def work_s(self) -> float | None:
        if self._guest.process.poll() is not None:
            raise SystemExit(f"{self.name} has ended:\n{self._guest.output()[-3000:]}")
        entries = (entry for entry in ready_helpers(self._server) if entry["host"] == self.name)
        return next((entry["busy_s"] for entry in entries), None)

    async def stay_frozen(self, requests: asyncio.Task[None], lap: int) -> None:
        await asyncio.wait([requests])

    def restart(self) -> None:
        self._guest = self._launch()


class Part:
    """One part of a split verifier. The requests wait for it, or for its replacement."""

    def __init__(self, index: int, server: Server) -> None:
        self.name = f"part {index + 1}"
        self._index = index
        self._server = server

    def pid(self) -> int:
        return self._server.stages()["verify"][self._index]["pid"]

    def work_s(self) -> float | None:
        with contextlib.suppress(psutil.NoSuchProcess, IndexError):
            if self._server.ready():
                return psutil.Process(self.pid()).cpu_times().user
        return None

    async def stay_frozen(self, requests: asyncio.Task[None], lap: int) -> None:
        await asyncio.sleep(_PART_FREEZES_S[lap % len(_PART_FREEZES_S)])

    def restart(self) -> None:
        """Does nothing, because Ray Serve restarts a part."""


class _Soak:
    def __init__(self, server: Server, expected: list[Answer]) -> None:
        self._server = server
        self._expected = expected

    async def _round(
        self, meanwhile: Callable[[Round, asyncio.Task[None]], Awaitable[Any]] | None = None
    ) -> Any:
        """Sends the requests and checks their answers. Returns the result of `meanwhile`."""
        current = Round(self._server)
        requests = asyncio.create_task(current.run())
        result = await meanwhile(current, requests) if meanwhile else None
        await requests
        check_bits(current.answers, self._expected)
        return result

    async def _await_ready(self, machine: Machine) -> float:
        """Keeps requests going until the machine is ready, so that it joins in the middle of them."""
        deadline = time.monotonic() + _DEADLINE_S
        while (work_s := await asyncio.to_thread(machine.work_s)) is None:
            if time.monotonic() > deadline:
                raise SystemExit(f"{machine.name} did not become ready: {self._server.stages()}")
            await self._round()
        return work_s

    async def _try(self, machines: Sequence[Machine], fault: Fault, lap: int) -> Machine | None:
        """Runs one round. Returns the machine that the fault met, or None if none ran layers in time."""
        began_s = [await self._await_ready(machine) for machine in machines]

        def one_that_has_worked() -> Machine | None:
            times = zip(machines, began_s, strict=True)
            return next(
                (machine for machine, began in times if (machine.work_s() or 0) > began + _WORK_S), None
            )

        async def strike(current: Round, requests: asyncio.Task[None]) -> Machine | None:
            is_due = current.is_reading if fault.in_prompt else current.is_answering
            machine = None
            while not (machine and is_due()):
                if requests.done():
                    return None
                await asyncio.sleep(_POLL_S)
                machine = machine or await asyncio.to_thread(one_that_has_worked)
            if fault.kills:
                os.kill(machine.pid(), signal.SIGKILL)
                machine.restart()
            else:
                with _frozen(machine.pid()):
                    await machine.stay_frozen(requests, lap)
            return machine

        return await self._round(strike)

    async def run(self, machines: Sequence[Machine], laps: int, all_work: bool) -> None:
        """If `all_work`, the machines take the faults in turn. Otherwise the one in use takes each."""
        for lap in range(laps):
            for index, fault in enumerate(_FAULTS):
                # A part's freezes alternate by lap, so the machines move on one place every second lap.
                turn = (index + lap // len(_PART_FREEZES_S)) % len(machines)
                deadline = time.monotonic() + _DEADLINE_S
                while not (
                    machine := await self._try([machines[turn]] if all_work else machines, fault, lap)
                ):
                    if time.monotonic() > deadline:
                        raise SystemExit(f"No machine was given work: {self._server.stages()}")
                log(f"The bits are the same when {machine.name} {fault}.")
        for machine in machines:
            await self._await_ready(machine)
        await self._round()

        await asyncio.sleep(2)  # The stages free the last sequences a moment after their answers end.
        if held := self._server.held_sequences():
            raise SystemExit(f"The stages still hold {held} sequences.")


@contextlib.contextmanager
def _frozen(pid: int) -> Iterator[None]:
    process = psutil.Process(pid)
    process.suspend()
    try:
        yield
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):  # Ray may have replaced it.
            process.resume()


def soak_layers(folder: Path, helpers: int, parts: int, laps: int) -> None:
    """Soaks a server with this many helpers, and then one that is split into this many parts."""
    # The model is large enough for a helper to pay, and for a prompt to last until a fault has been timed.
    shape = {"hidden_size": 256, "intermediate_size": 1024, "num_hidden_layers": 8, "head_dim": 64}
    pair = tiny_pair(folder, random_model(**shape))
    draft = tiny_pair(folder / "small").draft
    settings = [
        f"verify.model={pair.verify}",
        "verify.dtype=int4",
        f"draft.model={draft}",
        "speculation.length=2",
    ]

    # The server keeps to one core, so that the helpers have one of their own.
    with (
        inviting([*settings, TRUSTED], "127.0.0.1", CORES[-1:]) as (server, invite),
        contextlib.ExitStack() as stack,
    ):
        reference = Round(server)  # No guest has joined yet.
        asyncio.run(reference.run())
        if any(len(answer) != _ANSWER_TOKENS for answer in reference.answers):
            raise SystemExit("One machine's answers lack log-probabilities.")

        def helper(name: str) -> Helper:
            command = join_command(invite, name, folder / name)
            return Helper(name, server, lambda: stack.enter_context(launched(command, CORES[:1])))

        if helpers:
            machines = [helper(f"guest-{number + 1}") for number in range(helpers)]
            asyncio.run(_Soak(server, reference.answers).run(machines, laps, all_work=False))
    if parts:
        with tandem(*settings, f"verify.pipeline_parallel={parts}") as server:
            machines = [Part(index, server) for index in range(parts)]
            asyncio.run(_Soak(server, reference.answers).run(machines, laps, all_work=True))
