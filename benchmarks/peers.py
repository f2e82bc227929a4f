"""Tandem beside llama.cpp and vLLM, in output tokens/s over HTTP: make bench

A survey finds each peer at its best. The ratios come from duels with the winners.
"""

import contextlib
import json
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice, product
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.duels import Load, duel
from benchmarks.llama_cpp import llama_cpp
from benchmarks.servers import Server, free_port, started, tandem
from benchmarks.workload import OUTPUT_TOKENS, chats, endless, parser, print_table, prompts_of, save, warm_up
from inference.models.locate import locate

Results = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Entry:
    name: str
    start: Callable[[], contextlib.AbstractContextManager[Server]]
    kind: str | None = None  # the best of each kind meets Tandem in a duel
    loads: tuple[str, ...] = ("1 client", "4 clients", "8 clients")  # at one of these


def vllm(model: str, cores: int, dtype: str, length: int) -> contextlib.AbstractContextManager[Server]:
    port = free_port()
    command: list[object] = [
        ".venv-vllm/bin/python", "-m", "vllm.entrypoints.openai.api_server", "--model", locate(model),
        "--served-model-name", "model", "--host", "127.0.0.1", "--port", port, "--dtype", dtype,
        "--enforce-eager", "--max-model-len", 2048, "--max-num-batched-tokens", 512, "--max-num-seqs", 8,
        "--kv-cache-memory-bytes", 2**30, "--gpu-memory-utilization", 0.1,
    ]  # fmt: skip
    if length:
        method = (
            {"method": "draft_model", "model": str(locate("demo"))}
            if model == "demo-wide"
            else {"method": "ngram", "prompt_lookup_min": 2, "prompt_lookup_max": 4}
        )
        command += ["--speculative-config", json.dumps(method | {"num_speculative_tokens": length})]
    return started(
        command,
        port,
        cores,
        OMP_NUM_THREADS=str(cores),
        VLLM_CPU_OMP_THREADS_BIND="nobind",
        GLOO_SOCKET_IFNAME="lo",
        VLLM_NO_USAGE_STATS="1",
        VLLM_HOST_IP="127.0.0.1",
        HF_HUB_OFFLINE="1",
    )


def entries(model: str) -> Iterator[Entry]:
    wide, setting = model == "demo-wide", f"verify.model={model}"
    yield Entry("Tandem", partial(tandem, setting))
    plain = partial(tandem, setting, "policy=autoregressive")
    yield Entry("Tandem, autoregressive", plain, "plain" if wide else None, ("1 client",))
    for cores, where in ((1, "1 core"), (2, "2 cores")):
        for length in (0, 3):
            name = f"llama.cpp F16, {where}" + f", speculating {length}" * bool(length)
            yield Entry(name, partial(llama_cpp, model, "F16", cores, length), where)
        trials = [("bfloat16", 0), ("bfloat16", 4), ("float32", 0), *[("float32", 4)] * wide]
        if cores == 1 and wide:
            trials += [("bfloat16", 7), ("float16", 0)]
        for dtype, length in sorted(trials):
            name = f"vLLM {dtype}, {where}" + f", speculating {length}" * bool(length)
            yield Entry(name, partial(vllm, model, cores, dtype, length), where if wide else "vLLM")
        yield Entry(f"llama.cpp Q4_0, {where}", partial(llama_cpp, model, "Q4_0", cores))


def loads(model: str, file: Path) -> dict[str, Iterator[Load]]:
    """Endless runs of each load. No prompt comes twice."""
    short = endless(prompts_of(file))

    def runs(
        prompts: Iterator[str], requests: int, clients: int, tokens: int = OUTPUT_TOKENS
    ) -> Iterator[Load]:
        while True:
            yield chats(islice(prompts, requests), tokens), clients

    if model == "demo-wide":
        return {"1 client": runs(short, 1, 1), "4 clients": runs(short, 4, 4)}
    long = prompts_of(file, 900, 1100) or [
        " ".join([first, *islice(short, 48)]) for first in prompts_of(file)
    ]
    return {
        "1 client": runs(short, 2, 1),
        "8 clients": runs(short, 8, 8),
        "long prompt": runs(endless(long), 1, 1, 16),
    }


def survey(model: str, field: list[Entry], file: Path) -> Results:
    """Each server once, freshly started and alone on the machine."""
    results: Results = {}
    for entry in field:
        try:
            with entry.start() as server:
                server.samples(warm_up())
                results[entry.name] = {
                    name: server.speed(*next(runs)) for name, runs in loads(model, file).items()
                }
            print(f"{model}, {entry.name}:", *(f"{v:.1f}" for v in results[entry.name].values()), flush=True)
        except RuntimeError as error:
            print(f"{model}, {entry.name} failed: {error}", flush=True)
    return results


def finals(model: str, field: list[Entry], results: Results, file: Path, repeats: int) -> list[list[str]]:
    """Tandem against the winner of each kind at each load."""
    runs, won, rows = loads(model, file), defaultdict(list), []
    for kind, load in product(dict.fromkeys(entry.kind for entry in field if entry.kind), runs):
        rivals = [e for e in field if e.kind == kind and e.name in results and load in e.loads]
        if rivals:
            won[max(rivals, key=lambda entry: results[entry.name][load])].append(load)
    with field[0].start() as ours:
        ours.samples(warm_up())
        for entry, names in won.items():
            with entry.start() as theirs:
                theirs.samples(warm_up())
                for load in names:
                    rows.append([load, entry.name, *duel(ours, theirs, islice(runs[load], repeats)).cells()])
                    print(*rows[-1], sep=", ", flush=True)
    return sorted(rows, key=lambda row: row[0])


def plot(everything: dict[str, Results], file: Path) -> None:
    panels = [(model, load) for model, results in everything.items() for load in results["Tandem"]]
    names = list(dict.fromkeys(name for results in everything.values() for name in results))
    colours = [
        "#e08a1e" if "Tandem" in name else "#cbd5e0" if "Q4_0" in name else "#2b6cb0" for name in names
    ]
    figure = Figure(figsize=(3 + 2.1 * len(panels), 5), layout="constrained")
    for axes, (model, load) in zip(figure.subplots(1, len(panels), sharey=True), panels, strict=True):
        speeds = [everything[model].get(name, {}).get(load, math.nan) for name in names]
        axes.bar_label(axes.barh(names, speeds, color=colours), fmt="%.1f", padding=2)
        axes.set(
            title=f"{model}, {load}",
            xlabel="output tokens/s",
            xlim=(0, 1.3 * max(speeds)),
            ylim=(len(names) - 0.4, -0.6),
        )
    figure.savefig(file, dpi=90)


def main() -> None:
    arguments = parser(__doc__, repeats=5)
    arguments.add_argument("--models", nargs="+", default=["demo", "demo-wide"])
    arguments.add_argument("--only", default="", help="just the peers that match this regex")
    given, everything = arguments.parse_args(), {}
    for model in given.models:
        field = [e for e in entries(model) if e.name == "Tandem" or re.search(given.only, e.name)]
        everything[model] = results = survey(model, field, given.prompts)
        rows = [[name, *(f"{speed:.1f}" for speed in speeds.values())] for name, speeds in results.items()]
        print_table([model, *results["Tandem"]], rows)
        plot(everything, save("peers", everything).with_suffix(".png"))
        rows = finals(model, field, results, given.prompts, given.repeats)
        print_table([model, "against", "Tandem", "the other", "ratio"], rows)


if __name__ == "__main__":
    main()
