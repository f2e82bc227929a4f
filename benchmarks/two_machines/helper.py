"""Measures a server with a helper against the same server alone, as the helper's core and link change."""

import argparse
import contextlib
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from benchmarks import loads
from benchmarks.contest import Result, Run, contest
from benchmarks.hosting import TRUSTED, ServerWithGuest, server_with_guest
from benchmarks.loads import Load, output_run, throughput
from benchmarks.report import STOLEN, Table, log, printed_table
from benchmarks.second_machine import FAR, NARROW, NEAR, SECOND_CORES, Link, SecondMachine, cpu_quota
from benchmarks.servers import Server, moved
from benchmarks.two_machines.turns import Turn, check_answers, first_token
from benchmarks.workload import chats, endless

LOADS = ("long", "agent", "chats")
_LONG_ANSWER_TOKENS, _SHORT_ANSWER_TOKENS, _CHAT_TOKENS = 128, 32, 64
_SETTLING_TOKENS = 400
_CHAT_TURNS = 4
_HEADINGS = [
    "helper", "load", "with it, s", "alone, s", "ratio", "its layers", "its expected gain",
    "its reported gain", STOLEN,
]  # fmt: skip


class Condition(NamedTuple):
    label: str
    link: Link = NEAR
    cores: float = 1
    loads: Sequence[str] = ("long", "chats")
    answer_tokens: int = _SHORT_ANSWER_TOKENS  # after the long prompt


# A helper that gets no work is not timed again. So the slowest comes last, where no other row inherits that.
CONDITIONS = {
    "equal": Condition("equal", loads=LOADS, answer_tokens=_LONG_ANSWER_TOKENS),
    "half": Condition("half of a core", cores=0.5, loads=["long"]),
    "far": Condition(f"{1000 * FAR.round_trip_s:.0f} ms away", FAR),
    "narrow": Condition(f"on {NARROW.megabits_per_s} Mbit/s", NARROW),
    "tenth": Condition("a tenth of a core", cores=0.1),
}


def _time_cells(result: Result) -> list[str]:
    """Formats the mean seconds of a turn with the helper and without it, and the ratio of the speeds."""
    means = [sum(run.seconds for run in runs) / len(runs) for runs in (result.ours, result.theirs)]
    return [*(f"{seconds:.2f}" for seconds in means), result.summary]


def _gain_cell(gain: float | None) -> str:
    return "none" if gain is None else f"{gain:.2f}"


class _Rows:
    """Measures the rows of the table, on prompts that neither server has seen."""

    def __init__(
        self,
        options: argparse.Namespace,
        tokenizer: Any,
        hosted: ServerWithGuest,
        baseline: Server,
        table: Table,
    ) -> None:
        self._options = options
        self._tokenizer = tokenizer
        self._hosted = hosted
        self._baseline = baseline
        self._table = table
        self._long_prompts = endless(loads.long_prompts(tokenizer, options.prompt_tokens))
        self._code = endless(loads.code_prompts())
        self._prose = endless(loads.prose_prompts(options.spec_bench))

    def _alone(self, load: Load) -> Run:
        # A pause would spoil the other server's estimates of its link, so it waits on the other core instead.
        with moved(self._hosted.server, SECOND_CORES):
            return load(self._baseline)

    def _helped(self, load: Load) -> Run:
        # The baseline wakes briefly between its pauses, so it is kept off the server's core in the same way.
        with moved(self._baseline, SECOND_CORES):
            return self._hosted.run(load)

    def _shortened(self, tokens: int, heading: str) -> str:
        """Returns the end of a fresh long prompt, under a heading that no other prompt has."""
        ids = self._tokenizer.encode(next(self._long_prompts))
        return f"{heading}\n{self._tokenizer.decode(ids[-tokens:])}"

    def _contest(self, turns: Sequence[Turn]) -> Result:
        result = contest(self._helped, {"alone": self._alone}, turns)
        check_answers(turns, self._hosted.server, self._baseline)
        return result

    def _claim_cells(self) -> list[str]:
        """Formats what `/status` says of the helper now."""
        helper = self._hosted.helper()
        if not helper:
            raise RuntimeError(f"The helper has left:\n{self._hosted.guest.output()[-2000:]}")
        log(f"The helper's costs are {self._hosted.server.get('/profile').json()['helpers']}.")
        layers = f"{helper['end_layer'] - helper['first_layer']} of {helper['layers']}"
        return [layers, _gain_cell(helper["expected_gain"]), _gain_cell(helper["gain"])]

    def settle(self, condition: Condition) -> None:
        """Sends a request that is not timed, from which the server learns the helper's speed and link."""
        prompt = self._shortened(_SETTLING_TOKENS, f"The helper is {condition.label}.")
        self._hosted.run(partial(throughput, chats([prompt], _SHORT_ANSWER_TOKENS), 1))

    def long(self, condition: Condition) -> None:
        """Adds two rows from the same requests: the time to the first token, and the time in all."""
        prompts = islice(self._long_prompts, self._options.repeats)
        turns = [Turn(chats([prompt], condition.answer_tokens), first_token) for prompt in prompts]
        load = f"a {self._options.prompt_tokens:,}-token prompt"
        with self._table.measuring(condition.label, f"the first token of {load}") as cells:
            cells += [*_time_cells(self._contest(turns)), *self._claim_cells()]
        if cells:
            ours, theirs = (
                [output_run(turn.samples[server.url]) for turn in turns]
                for server in (self._hosted.server, self._baseline)
            )
            whole = _time_cells(Result(ours, theirs, "alone", []))
            self._table.add(
                condition.label, f"{load} and {condition.answer_tokens} tokens", *whole, *[""] * 4
            )

    def _next_turn(self, number: int, tokens: int) -> Turn:
        """Has both servers answer a first message. Returns the turn that adds a second to that chat."""
        opening = Turn(chats([self._shortened(tokens, f"Task {number}.")], _SHORT_ANSWER_TOKENS), first_token)
        self._contest([opening])
        (answer,) = opening.samples[self._baseline.url]
        (body,) = opening.bodies
        messages = [
            *body["messages"],
            {"role": "assistant", "content": answer.text},
            {"role": "user", "content": self._shortened(tokens, "Here is the next file.")},
        ]
        return Turn([body | {"messages": messages}], first_token, cached_tokens=answer.usage["prompt_tokens"])

    def agent(self, condition: Condition) -> None:
        tokens = self._options.prompt_tokens // 2
        load = f"the first token of a next turn, with {tokens:,} tokens cached and {tokens:,} new"
        with self._table.measuring(condition.label, load) as cells:
            turns = [self._next_turn(number, tokens) for number in range(self._options.repeats)]
            cells += [*_time_cells(self._contest(turns)), *self._claim_cells()]

    def chats(self, condition: Condition) -> None:
        kinds = [self._code, self._code, self._prose, self._prose]  # Each server goes first once with each.
        prompts = [next(kinds[turn % len(kinds)]) for turn in range(_CHAT_TURNS * self._options.repeats)]
        turns = [Turn(chats([prompt], _CHAT_TOKENS, ignore_eos=False), output_run) for prompt in prompts]
        with self._table.measuring(condition.label, "short chats") as cells:
            cells += [*_time_cells(self._contest(turns)), "", "", ""]


@contextlib.contextmanager
def _under(condition: Condition, hosted: ServerWithGuest) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        hosted.machine.set_link(condition.link)
        stack.callback(hosted.machine.set_link, NEAR)
        if condition.cores < 1:
            stack.enter_context(cpu_quota(hosted.guest.pid, condition.cores))
        yield


def print_helper(
    options: argparse.Namespace,
    settings: Sequence[str],
    tokenizer: Any,
    machine: SecondMachine,
    baseline: Server,
) -> None:
    log("Starting the server and its helper.")
    with (
        server_with_guest([*settings, TRUSTED], machine) as hosted,
        printed_table("What a helper adds", _HEADINGS) as table,
    ):
        rows = _Rows(options, tokenizer, hosted, baseline, table)
        measures = {"long": rows.long, "agent": rows.agent, "chats": rows.chats}
        for name, condition in CONDITIONS.items():
            selected = [load for load in condition.loads if load in options.loads]
            if name in options.only and selected:
                with _under(condition, hosted):
                    rows.settle(condition)
                    for load in selected:
                        measures[load](condition)
