"""Measures a model that is split over two Ray nodes: its memory, and its speed beside llama.cpp's RPC."""

import argparse
import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import psutil

from benchmarks import loads
from benchmarks.contest import Run, contest, speed
from benchmarks.llama_cpp import LONG_DRAFT, PLAIN, SHORT_DRAFT, converted
from benchmarks.llama_rpc import PIPELINED, RpcServer, rpc_server, rpc_settings
from benchmarks.loads import Load, alone, output_run
from benchmarks.ray_cluster import two_nodes
from benchmarks.report import STOLEN, log, printed_table, speed_cells
from benchmarks.second_machine import SERVER_CORES, SecondMachine
from benchmarks.servers import Program, Server, others_paused, tandem
from benchmarks.two_machines.turns import Turn, check_answers, decoding, first_token
from benchmarks.workload import chats, endless, warm_up
from cluster.load_generator import Sample

# These are the settings of llama.cpp that each row tries. No draft speeds up reading, one client's decoding
# gives a pipeline nothing to overlap, and drafts cost llama.cpp more than they gain with several clients.
RIVALS = {
    "reading": [PLAIN, PIPELINED],
    "decoding": [PLAIN, SHORT_DRAFT, LONG_DRAFT],
    "clients": [PLAIN, PIPELINED],
}
WARM_UP_TOKENS = 64
_CLIENTS = 8
_ANSWER_TOKENS, _CHECKED_TOKENS = 64, 16
_MB = 2**20


class Split(NamedTuple):
    server: Server
    nodes: list[Program]
    machine: SecondMachine

    def run(self, load: Load) -> Run:
        with others_paused([self.server, *self.nodes, self.machine.wire]):
            return load(self.server)


@contextlib.contextmanager
def split_in_two(settings: Sequence[str], machine: SecondMachine) -> Iterator[Split]:
    with (
        two_nodes(machine) as (address, nodes),
        tandem(*settings, "verify.pipeline_parallel=2", cores=SERVER_CORES, ray_address=address) as server,
    ):
        server.samples(warm_up(WARM_UP_TOKENS))
        if len({_machine_of(part["pid"]) for part in server.stages()["verify"]}) != 2:
            raise RuntimeError("The parts are not on two machines.")
        yield Split(server, nodes, machine)


def _machine_of(pid: int) -> str:
    is_here = os.readlink(f"/proc/{pid}/ns/net") == os.readlink("/proc/self/ns/net")
    return "the server" if is_here else "the second machine"


def verifier_bytes(server: Server) -> list[int]:
    """Returns the resident memory of each part of a server's verifier."""
    return [psutil.Process(part["pid"]).memory_info().rss for part in server.stages()["verify"]]


def print_memory(split: Split, whole_bytes: int) -> None:
    headings = ["process", "on", "resident MB", "share of the whole verifier's"]
    with printed_table("Memory of a split in two, after a short answer", headings) as table:
        table.add("the whole verifier", "the server", f"{whole_bytes / _MB:,.0f}", "100%")
        parts = zip(split.server.stages()["verify"], verifier_bytes(split.server), strict=True)
        for number, (part, size) in enumerate(parts, 1):
            table.add(
                f"part {number}", _machine_of(part["pid"]), f"{size / _MB:,.0f}", f"{size / whole_bytes:.1%}"
            )


def _reading(samples: Sequence[Sample]) -> Run:
    return Run(sum(sample.usage["prompt_tokens"] for sample in samples), first_token(samples).seconds)


def _best_reader(rivals: Mapping[str, Callable[[Load], Run]], prompt: str) -> str:
    """Tries each setting on a shorter prompt, because a long one takes llama.cpp over a minute."""
    speeds = {name: speed([run(Turn(chats([prompt], 1), _reading))]) for name, run in rivals.items()}
    log(f"On a shorter prompt, llama.cpp reads these tokens a second: {speeds}")
    return max(speeds, key=speeds.__getitem__)


def _turns(options: argparse.Namespace, tokenizer: Any) -> dict[str, tuple[str, list[Turn]]]:
    """Returns the label and the turns of each row."""
    code = endless(loads.code_prompts())
    prose = endless(loads.prose_prompts(options.spec_bench))

    def short_chats(count: int) -> list[dict[str, Any]]:
        prompts = [next(prose if index % 2 else code) for index in range(count)]
        return chats(prompts, _ANSWER_TOKENS, ignore_eos=False)

    repeats = range(options.repeats)
    long_prompts = islice(endless(loads.long_prompts(tokenizer, options.prompt_tokens)), options.repeats)
    return {
        "reading": (
            f"reading a {options.prompt_tokens:,}-token prompt",
            [Turn(chats([prompt], _CHECKED_TOKENS), _reading) for prompt in long_prompts],
        ),
        "decoding": ("one client's decoding", [Turn(short_chats(2), decoding) for _ in repeats]),
        "clients": ("eight clients", [Turn(short_chats(_CLIENTS), output_run, _CLIENTS) for _ in repeats]),
    }


def print_speeds(options: argparse.Namespace, tokenizer: Any, split: Split, baseline: Server) -> None:
    model, draft = converted(options.verify), converted(options.draft)
    headings = ["load", "Tandem, tokens/s", "llama.cpp", "its best setting", "ratio", STOLEN]
    with (
        contextlib.ExitStack() as stack,
        printed_table("A split in two, beside llama.cpp's RPC", headings) as table,
    ):

        @functools.cache
        def rival(setting: str) -> RpcServer:
            log(f"Starting llama.cpp: {setting}.")
            return stack.enter_context(rpc_server(setting, model, draft, split.machine))

        for row, (label, turns) in _turns(options, tokenizer).items():
            if row not in options.only:
                continue
            with table.measuring(label) as cells:
                settings = rpc_settings() if options.every_setting and row != "reading" else RIVALS[row]
                rivals = {setting: rival(setting).run for setting in settings}
                if row == "reading" and not options.every_setting:
                    best = _best_reader(rivals, loads.long_prompts(tokenizer, options.prompt_tokens // 4)[-1])
                    rivals = {best: rivals[best]}
                result = contest(split.run, rivals, turns)
                for turn in turns:
                    alone(baseline, turn)
                check_answers(turns, split.server, baseline)
                cells += [*speed_cells(result), result.rival, result.summary]
