"""Every headline figure in one run: make bench ARGS="VERIFY DRAFT --spec-bench FILE --humaneval FILE"

Tandem and llama.cpp serve the same GGUF files over HTTP, and take turns on prompts that neither has seen.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import islice
from pathlib import Path

import psutil

from benchmarks import loads, two_nodes
from benchmarks.contest import Result, Run, contest, speed
from benchmarks.llama_cpp import LONG_DRAFTS, PLAIN, PROGRAM, converted, llama_servers
from benchmarks.loads import CODE_TOKENS, PROSE_TOKENS, SAMPLED, Load, alone, answers
from benchmarks.servers import CORES, Server, hushed_except, isolate, tandem
from benchmarks.workload import completions, endless, print_table, save, warm_up
from inference.models.errors import ModelError
from inference.models.sources.resolve import DEFAULT_MODEL, small_files, weights_path
from inference.models.tokenizer import load_tokenizer

_PAIR = [f"Qwen/Qwen2.5-Coder-{size}-Instruct-GGUF:Q4_K_M" for size in ("1.5B", "0.5B")]
_BY_NAME = [f"HuggingFaceTB/SmolLM2-{size}-Instruct" for size in ("1.7B", "135M")]
_JSON = "extracting JSON with a schema"
_TURNS, _ROUND_TRIP_MS = 3, 20


class Bench:
    def __init__(self, given: argparse.Namespace) -> None:
        self.given, self.verify, self.draft = given, given.verify, given.draft
        self.pair = (f"verify.model={self.verify}", f"draft.model={self.draft}")
        self.rows: list[list[str]] = []
        self.results: dict[str, Result] = {}
        psutil.cpu_times_percent()  # each later call covers the time since the last

    def _record(self, name: str, result: Result) -> None:
        speeds = (f"{speed(runs):.1f}" for runs in (result.ours, result.theirs))
        stolen = f"{psutil.cpu_times_percent().steal:.0f}%"  # by other guests of a shared host
        self.rows.append([name, *speeds, result.rival, result.summary, stolen])
        self.results[name] = result
        save("headline", {name: result._asdict() for name, result in self.results.items()})
        print(time.strftime("%X"), *self.rows[-1], sep=" | ", flush=True)

    def _row(self, name: str, ours: Server, rivals: Mapping[str, Server], turns: Iterable[Load]) -> None:
        def on(rival: Server, load: Load) -> Run:
            with hushed_except(rivals.values()):
                return load(rival)

        runners = {setting: partial(on, server) for setting, server in rivals.items()}
        self._record(name, contest(lambda load: load(ours), runners, turns))

    def _in_the_running(self, row: str, rivals: Mapping[str, Server]) -> dict[str, Server]:
        """Drafts do best on greedy code for one client. A setting that trails there meets no other."""
        return {name: rivals[name] for name in dict.fromkeys([PLAIN, *self.results[row].in_the_running])}

    def _prompts(self) -> tuple[Iterator[str], Iterator[str]]:
        """Code and prose, for servers that have just started."""
        return iter(loads.code_prompts()), endless(loads.prose_prompts(self.given.spec_bench))

    def shared(self) -> None:
        """Both have both cores."""
        code, prose = self._prompts()
        tokenizer = load_tokenizer(self.verify, small_files(str(self.verify)))
        with tandem(*self.pair) as ours, llama_servers(self.verify, self.draft, CORES) as rivals:
            ours.samples(warm_up(64))
            row, plain = partial(self._row, ours=ours, rivals=rivals), {PLAIN: rivals[PLAIN]}
            row("code, one client", turns=answers(code, _TURNS, CODE_TOKENS))
            harder = partial(row, rivals=self._in_the_running("code, one client", rivals))
            harder("prose, one client", turns=answers(prose, _TURNS + 1, PROSE_TOKENS))
            harder("code, sampled", turns=answers(code, _TURNS, CODE_TOKENS, **SAMPLED))
            harder("code, four clients", turns=answers(code, 2, PROSE_TOKENS, clients=4))
            row(
                _JSON,
                turns=answers(loads.order_prompts(), _TURNS, CODE_TOKENS, response_format=loads.AS_ORDER),
            )
            # Tandem writes JSON on one line, so the same record is fewer tokens.
            by_token = self.results[_JSON]
            own, theirs = ([Run(60, run.seconds) for run in runs] for runs in by_token[:2])
            self._record("the same, in records a minute", by_token._replace(ours=own, theirs=theirs))
            if self.given.humaneval:
                functions = iter(loads.humaneval_prompts(self.given.humaneval))
                row("HumanEval", turns=answers(functions, 2, PROSE_TOKENS))
            long_copies = {name: rivals[name] for name in LONG_DRAFTS}
            row("rewriting one file three times", rivals=long_copies, turns=[loads.rewriting])
            # No draft can speed up the reading of a prompt.
            reading = loads.first_tokens(loads.long_prompts(tokenizer, 2000))
            row("reading a 2,000-token prompt", rivals=plain, turns=reading)
            self._agent(ours)

    def _agent(self, ours: Server) -> None:
        first, second = loads.agent_turns(ours, 8000)
        computed = second["prompt_tokens"] - second["prompt_tokens_details"]["cached_tokens"]
        new = second["prompt_tokens"] - first["total_tokens"]
        total = second["prompt_tokens"]
        print(f"An agent's second turn has {total} tokens, {new} of them new. It computed {computed}.")

    def long(self) -> None:
        """The second prompt begins with the first, so the two readings together are one of 16,000 tokens."""
        tokenizer = load_tokenizer(self.verify, small_files(str(self.verify)))
        prompts = {tokens: loads.long_prompts(tokenizer, tokens)[0] for tokens in (7000, 16_000)}
        with (
            tandem(*self.pair) as ours,
            llama_servers(self.verify, None, CORES, only=[PLAIN], context=17_000) as rivals,
        ):
            ours.samples(warm_up(64))
            for tokens, prompt in prompts.items():
                self._row(f"reading on to {tokens:,} tokens", ours, rivals, loads.first_tokens([prompt]))
                turns = [loads.decoding(f"{prompt} {wish}") for wish in ("", "Begin with the classes.")]
                self._row(f"decoding after {tokens:,} tokens", ours, rivals, turns)
        steps = [self.results.pop(f"reading on to {tokens:,} tokens") for tokens in prompts]
        self.rows = [row for row in self.rows if not row[0].startswith("reading on")]
        own, theirs = (
            [Run(a[0].tokens, a[0].seconds + b[0].seconds)]
            for a, b in zip(steps[1][:2], steps[0][:2], strict=True)
        )
        self._record("reading 16,000 tokens", steps[1]._replace(ours=own, theirs=theirs))

    def restart(self) -> None:
        tokenizer = load_tokenizer(self.verify, small_files(str(self.verify)))
        (load,), runs = loads.first_tokens(loads.long_prompts(tokenizer, 8000)[:1]), []
        with tempfile.TemporaryDirectory() as folder:
            for _ in range(2):
                with tandem(*self.pair, f"verify.prefix_cache_dir={folder}") as server:
                    runs.append(load(server))
        self._record(
            "8,000 tokens after a restart", Result(runs[1:], runs[:1], "Tandem, nothing on disk", [])
        )

    def checkpoints(self) -> None:
        """Tandem rounds them as it loads them. llama.cpp has its own Q4_K_M of each."""
        (code, prose), (verify, draft) = self._prompts(), _BY_NAME
        settings = (f"verify.model={verify}", f"draft.model={draft}", "verify.dtype=int4", "draft.dtype=int4")
        with tandem(*settings) as ours, llama_servers(converted(verify), converted(draft), CORES) as rivals:
            ours.samples(warm_up(64))
            self._row("SmolLM2, code", ours, rivals, answers(code, _TURNS, CODE_TOKENS))
            rivals = self._in_the_running("SmolLM2, code", rivals)
            self._row("SmolLM2, prose", ours, rivals, answers(prose, _TURNS + 1, PROSE_TOKENS))

    def lookup(self) -> None:
        """No draft model, for either."""
        code, prose = self._prompts()
        with tandem(self.pair[0]) as ours, llama_servers(self.verify, None, CORES) as rivals:
            ours.samples(warm_up(64))
            self._row("no draft model, code", ours, rivals, answers(code, 2, CODE_TOKENS))
            self._row("no draft model, prose", ours, rivals, answers(prose, 3, PROSE_TOKENS))

    def speculation(self) -> None:
        """What its own draft gains the default model."""
        _, prose = self._prompts()
        with tandem() as ours, tandem("policy=autoregressive") as plain:
            for server in (ours, plain):
                server.samples(warm_up(128))
            turns = answers(prose, _TURNS + 1, PROSE_TOKENS, each=3)
            rival = {"Tandem, autoregressive": partial(alone, plain)}
            self._record("the default, with its own draft", contest(partial(alone, ours), rival, turns))

    def gemma(self) -> None:
        """A model with no chat template continues the prompts. Neither server drafts: it would only loop."""
        if not (file := self.given.gemma):
            return
        _, prose = self._prompts()
        with (
            tandem(f"verify.model={file}", "policy=autoregressive") as ours,
            llama_servers(file, None, CORES, only=[PLAIN]) as rivals,
        ):
            ours.samples(completions(["One, two,"], PROSE_TOKENS))
            self._row("Gemma 3 270M, no drafts", ours, rivals, loads.continuations(prose, 5))

    def nodes(self) -> None:
        """A core for each node. llama.cpp has the verify node's."""
        code, prose = self._prompts()
        with (
            two_nodes.two_nodes(*self.pair) as (ours, set_round_trip),
            llama_servers(self.verify, self.draft, two_nodes.MAIN_CORES) as rivals,
        ):
            ours.samples(warm_up(64))
            self._row("two nodes, code", ours, rivals, answers(code, _TURNS, CODE_TOKENS))
            self._row(
                "two nodes, prose",
                ours,
                self._in_the_running("two nodes, code", rivals),
                answers(prose, 2, PROSE_TOKENS),
            )

            def behind(milliseconds: int, prompt: str) -> Run:
                set_round_trip(milliseconds)
                ours.samples(warm_up(24))  # it measures the link anew
                # The server meets each prompt twice. With another salt it recalls nothing of the first time.
                (load,) = answers(iter([prompt]), 1, CODE_TOKENS, cache_salt=f"{milliseconds} ms")
                return load(ours)

            undelayed = {"Tandem, no delay": partial(behind, 0)}
            result = contest(partial(behind, _ROUND_TRIP_MS), undelayed, islice(code, _TURNS))
            self._record(f"two nodes, code, {_ROUND_TRIP_MS} ms round trip", result)

    def passes(self) -> None:
        subprocess.run([sys.executable, "-m", "benchmarks.passes", self.verify], check=True)

    def families(self) -> None:
        subprocess.run([sys.executable, "-m", "benchmarks.families"], check=True)

    def policies(self) -> None:
        subprocess.run([sys.executable, "-m", "benchmarks.adaptive", self.verify, self.draft], check=True)


_PARTS = (
    "shared", "long", "restart", "checkpoints", "lookup", "speculation", "gemma", "nodes", "passes",
    "families", "policies",
)  # fmt: skip


def _gguf(name: str) -> Path:
    try:
        path = weights_path(name)
    except ModelError as error:
        raise SystemExit(str(error)) from None
    if not path.is_file():
        raise SystemExit(f"{name} is not a GGUF file, and llama.cpp reads nothing else.")
    return path


def _check(given: argparse.Namespace) -> None:
    """All that would otherwise stop a run halfway."""
    programs = ("unshare", "ip", PROGRAM, *two_nodes.PROGRAMS * ("nodes" in given.only))
    if missing := [str(program) for program in programs if not shutil.which(program)]:
        raise SystemExit(f"Not installed: {', '.join(missing)}. See docs/performance.md.")
    for file in filter(None, (given.spec_bench, given.humaneval)):
        if not file.is_file():
            raise SystemExit(f"{file} does not exist.")
    if len(CORES) < 2:
        raise SystemExit("The benchmark needs two cores.")


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    for name, default in zip(("verify", "draft"), _PAIR, strict=True):
        arguments.add_argument(name, nargs="?", default=default, type=_gguf, help="a GGUF file or a hub name")
    arguments.add_argument("--spec-bench", type=Path, help="its question.jsonl; otherwise built-in prose")
    arguments.add_argument("--humaneval", type=Path, help="HumanEval.jsonl; otherwise that row is left out")
    arguments.add_argument("--gemma", type=_gguf, help="Gemma 3 270M; otherwise that row is left out")
    arguments.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS)
    given = arguments.parse_args()
    _check(given)
    weights_path(DEFAULT_MODEL)
    for name in _BY_NAME * ("checkpoints" in given.only):
        converted(name)
    files = {"spec-bench": given.spec_bench, "humaneval": given.humaneval, "gemma": given.gemma}
    flags = [f"--{name}={file}" for name, file in files.items() if file]
    isolate(given.verify, given.draft, *flags, "--only", *given.only)  # the models are at hand by now

    bench, began = Bench(given), time.monotonic()
    for part in given.only:
        getattr(bench, part)()
    print_table(
        ["load", "Tandem, tokens/s", "the other", "its best setting", "ratio", "CPU stolen"], bench.rows
    )
    print(f"That took {(time.monotonic() - began) / 60:.0f} minutes.")


if __name__ == "__main__":
    main()
