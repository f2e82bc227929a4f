"""Compares this checkout's answers and speed with another's: python -m benchmarks.against_checkout FOLDER

Both serve the same pair of models over HTTP, and take many short turns on the same requests. Every answer is
compared, and the benchmark exits with 1 if any two differ.
"""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

from benchmarks.contest import Result, Run
from benchmarks.loads import PROSE_TOKENS, SAMPLED, code_prompts, output_run, prose_prompts
from benchmarks.options import checkout_folder, pair_parser, pair_settings, positive
from benchmarks.report import STOLEN, interval_cell, log, printed_table, speed_cells
from benchmarks.servers import Server, isolate, others_paused, tandem
from benchmarks.workload import Body, chats, endless

_CLIENTS = (1, 4, 8)
_TURN_TOKENS = 40  # Short answers give many turns, and it is their number that narrows the interval.
_LONGER_ANSWERS = 8  # of each kind, greedy and seeded


@dataclass
class Comparison:
    """Sends the same requests to both servers, and keeps count of whether their answers are equal."""

    ours: Server
    theirs: Server
    compared: Counter[str] = field(default_factory=Counter)  # by the kind of request
    equal: Counter[str] = field(default_factory=Counter)
    differences: list[str] = field(default_factory=list)
    turns: int = 0

    def turn(self, bodies: Sequence[Body], clients: int) -> tuple[Run, Run]:
        """Returns our run and theirs. The server that goes first changes with each turn."""
        order = [self.ours, self.theirs] if self.turns % 2 == 0 else [self.theirs, self.ours]
        self.turns += 1
        samples = {}
        for server in order:
            with others_paused([server]):
                samples[server.url] = server.samples(bodies, clients)
        our_samples, their_samples = samples[self.ours.url], samples[self.theirs.url]
        for body, ours, theirs in zip(bodies, our_samples, their_samples, strict=True):
            self._compare(body, ours.text, theirs.text)
        return output_run(our_samples), output_run(their_samples)

    def _compare(self, body: Body, our_text: str, their_text: str) -> None:
        kind = "seeded" if "seed" in body else "greedy"
        self.compared[kind] += 1
        if our_text == their_text:
            self.equal[kind] += 1
        else:
            self.differences.append(
                f"request: {body}\nthis checkout: {our_text!r}\nthe other: {their_text!r}"
            )

    def print_answers(self) -> None:
        with printed_table("Answers", ["requests", "compared", "equal"]) as table:
            for kind, compared in self.compared.items():
                table.add(kind, compared, self.equal[kind])
        for difference in self.differences:
            print(f"```\n{difference}\n```\n")


def _timed_requests(prompts: Sequence[str]) -> Iterator[Body]:
    """Yields greedy requests. Each lap has its own salt, so that no server drafts from an earlier lap."""
    for index, prompt in enumerate(endless(prompts)):
        yield from chats([prompt], _TURN_TOKENS, ignore_eos=False, cache_salt=f"lap {index // len(prompts)}")


def _compare_longer_answers(comparison: Comparison, prompts: Sequence[str]) -> None:
    """Compares greedy and seeded answers without timing them. That also warms both servers up."""
    greedy = chats(prompts, PROSE_TOKENS, ignore_eos=False)
    seeded = [body | SAMPLED | {"seed": seed} for seed, body in enumerate(greedy)]
    comparison.turn(greedy, clients=4)
    comparison.turn(seeded, clients=4)


def _take_turns(comparison: Comparison, requests: Iterator[Body], clients: int, seconds: float) -> Result:
    """Takes turns for about this long. Their number is even, so that each server goes first equally often."""
    result = Result([], [], "the other", [])
    deadline = time.monotonic() + seconds
    while not result.ours or len(result.ours) % 2 or time.monotonic() < deadline:
        ours, theirs = comparison.turn(list(islice(requests, clients)), clients)
        result.ours.append(ours)
        result.theirs.append(theirs)
    return result


def _print_speeds(comparison: Comparison, prompts: Sequence[str], other: Path, seconds: float) -> None:
    requests = _timed_requests(prompts)
    headings = [
        "clients",
        "this checkout, tokens/s",
        "the other",
        "ratio, with a 95% interval",
        "turns",
        STOLEN,
    ]
    with printed_table(f"Beside {other}", headings) as table:
        for clients in _CLIENTS:
            with table.measuring(str(clients)) as cells:
                result = _take_turns(comparison, requests, clients, seconds)
                cells += [*speed_cells(result), interval_cell(result), len(result.ours)]


def main() -> None:
    parser = pair_parser(__doc__, max_turns=False)
    parser.add_argument("other", type=checkout_folder, metavar="FOLDER", help="such as an unpacked release")
    parser.add_argument(
        "--seconds", type=positive, default=150, help="spent on each number of clients (default: %(default)s)"
    )
    options = parser.parse_args()
    settings = pair_settings(options)
    isolate()

    code_and_prose = zip(code_prompts(), prose_prompts(options.spec_bench), strict=False)
    prompts = list(chain.from_iterable(code_and_prose))
    log("Starting the servers.")
    with tandem(*settings) as ours, tandem(*settings, checkout=options.other) as theirs:
        comparison = Comparison(ours, theirs)
        try:
            log("Comparing answers.")
            _compare_longer_answers(comparison, prompts[:_LONGER_ANSWERS])
            _print_speeds(comparison, prompts, options.other, options.seconds)
        finally:
            comparison.print_answers()
    if comparison.differences:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
