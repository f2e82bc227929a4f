"""Times the whole round without Ray: a gateway, a controller, and a process for each stage, on one GPU.

The models are synthetic, and synthetic.py says how. Every answer is checked against transformers'.
"""

import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from itertools import count
from multiprocessing import get_context
from pathlib import Path

import torch

from benchmarks.workload import print_table
from deployments.stage_server import StageServer
from inference.drafter.drafter import Drafter
from inference.engines.batch import Batch
from inference.engines.gpu_memory import weight_bytes
from inference.engines.interface import BLOCK, Chunk
from inference.engines.memory import parameters
from inference.loading import load_engine, load_runner
from inference.sampler import torch_sampler
from inference.sampler.metadata import SamplingMetadata
from inference.verifier.verifier import Verifier
from tests.gpu import synthetic
from tests.gpu.device import DEVICE, ON_GPU, checked_pair, on_path
from tests.support.client import eventually
from tests.support.stack import front_end, handle_of

MODELS = {"verify": "Qwen3-8B", "draft": "Qwen3-0.6B"}
DEFAULT_PATH = "Triton" if ON_GPU else "portable"
CONTEXT = 512
# Each is (sequences, rows of each, tokens before those).
PASSES = {
    "1 row": (1, 1, CONTEXT),
    "5 rows": (1, 5, CONTEXT),
    "64 rows": (1, 64, CONTEXT),
    "64 sequences": (64, 1, CONTEXT),
    "512 rows": (1, 512, CONTEXT),
    "1 row after 16,000": (1, 1, 16_000),
}
REPEATS = 21 if ON_GPU else 1
CLIENTS = (1, 16 if ON_GPU else 2)
PROMPT_TOKENS, OUTPUT_TOKENS = (32, 128) if ON_GPU else (8, 16)
TURNS = 4 if ON_GPU else 1  # Each client sends this many requests to warm the planner up, and as many again.
_first_tokens = count(
    1000, PROMPT_TOKENS + OUTPUT_TOKENS + 64
)  # No two answers overlap, so none is recalled.


def load_synthetic(name, spec, path):
    accuracy = synthetic.ACCEPTANCE if name == "draft" else 1.0
    with on_path(path):
        return load_engine(spec, synthetic.SyntheticWeights(synthetic.config_of(MODELS[name]), accuracy))


def pass_times(engine):
    """Returns the median seconds of each of PASSES, from its call until its greedy tokens are on the host."""
    engine.kv[:, : 64 * 2 * CONTEXT].normal_()
    medians = []
    for sequences, rows, start in PASSES.values():
        blocks = -(-(start + rows) // BLOCK)
        outputs = min(rows, 64)
        tables = [list(range(index * blocks, (index + 1) * blocks)) for index in range(sequences)]
        batch = Batch.of([Chunk(list(range(rows)), start, table, outputs) for table in tables])
        metadata = SamplingMetadata.greedy(sequences * outputs)
        times = []
        for _ in range(REPEATS):
            began = time.perf_counter()
            engine.decide(batch, metadata)
            times.append(time.perf_counter() - began)
        medians.append(statistics.median(times))
    return medians


class StageProcess:
    """Its class methods run in a stage's own process."""

    server = None
    waited_s = 0.0

    @classmethod
    def start(cls, name, spec):
        def load():
            runner = load_runner(spec, load_synthetic(name, spec, DEFAULT_PATH))
            return Verifier(runner) if name == "verify" else Drafter(runner, spec.width, recall=True)

        def timed_to_host(tensor):
            began = time.perf_counter()
            array = to_host(tensor)
            cls.waited_s += time.perf_counter() - began
            return array

        to_host, torch_sampler.to_host = torch_sampler.to_host, timed_to_host
        cls.server = StageServer(load, "127.0.0.1", "this machine", spec.width)
        return cls.server.address

    @classmethod
    def time_passes(cls):
        return cls.server.run_on_stage_thread(pass_times, cls.server.stage.runner.engine)

    @classmethod
    def seconds_waited(cls):
        return cls.waited_s

    @classmethod
    def stop(cls):
        cls.server.close()


def new_prompt():
    first = next(_first_tokens)
    return list(range(first, first + PROMPT_TOKENS))


def continuation(prompt):
    return list(range(prompt[-1] + 1, prompt[-1] + 1 + OUTPUT_TOKENS))


def run_clients(client, clients):
    """Returns the seconds that the clients take for their turns. Raises if any answer is wrong."""

    def converse(_):
        for _ in range(TURNS):
            prompt = new_prompt()
            text = client.complete(prompt, max_tokens=OUTPUT_TOKENS).choices[0].text
            assert text == "".join(f"{token}," for token in continuation(prompt)), text

    began = time.perf_counter()
    with ThreadPoolExecutor(clients) as threads:
        list(threads.map(converse, range(clients)))
    return time.perf_counter() - began


def counters(client, processes):
    readings = {
        "rounds": client.metric("stage_latency_seconds_count", stage="verify"),
        "planning": client.metric("planning_seconds_sum"),
        "accepted": client.metric("accepted_tokens_total"),
    }
    for name, process in processes.items():
        readings[name, "busy"] = client.metric("stage_busy_seconds_total", stage=name)
        readings[name, "waited"] = process.submit(StageProcess.seconds_waited).result()
    return readings


def measure_round(client, processes, clients):
    """Returns the tokens a second, and the other cells of a row."""
    run_clients(client, clients)
    before = counters(client, processes)
    seconds = run_clients(client, clients)
    spent = {key: value - before[key] for key, value in counters(client, processes).items()}
    tokens = clients * TURNS * OUTPUT_TOKENS
    host_s = [*(spent[name, "busy"] - spent[name, "waited"] for name in processes), spent["planning"]]
    return tokens / seconds, [
        f"{spent['accepted'] / tokens:.0%}",
        f"{1000 * seconds / spent['rounds']:.2f}",
        " + ".join(f"{1000 * part / spent['rounds']:.2f}" for part in host_s),
        ", ".join(f"{max(1 - spent[name, 'busy'] / seconds, 0):.0%}" for name in processes),
    ]


def measure_tandem(specs, tokenizer):
    """Returns each stage's times of passes, and the results of each policy and number of clients."""
    processes = {name: ProcessPoolExecutor(1, get_context("spawn")) for name in specs}
    starting = {name: processes[name].submit(StageProcess.start, name, spec) for name, spec in specs.items()}
    try:
        handles = {name: handle_of(name, address.result()) for name, address in starting.items()}
        times = {
            name: process.submit(StageProcess.time_passes).result() for name, process in processes.items()
        }
        rounds = {}
        for policy in ("autoregressive", "adaptive"):
            options = {"policy": policy, "tokenizer": tokenizer, "width": synthetic.VOCABULARY}
            with front_end(handles, specs["verify"].context, **options) as client:
                for clients in CLIENTS:
                    rounds[clients, policy] = measure_round(client, processes, clients)
                if ON_GPU:
                    weights = specs["verify"].weight_bytes
                    eventually(lambda: client.metric("gpu_memory_bytes", stage="verify") > weights, 5)  # noqa: B023
        return times, rounds
    finally:
        for process in processes.values():
            process.submit(StageProcess.stop)
            process.shutdown()


def transformers_speed(model, clients):
    """Returns the tokens a second of `generate`, with all the clients' prompts in one batch."""
    prompts = [new_prompt() for _ in range(clients)]
    inputs = torch.tensor(prompts, device=DEVICE)
    options = {"attention_mask": torch.ones_like(inputs), "do_sample": False, "pad_token_id": 0}
    model.generate(inputs, max_new_tokens=4, **options)
    began = time.perf_counter()
    answers = model.generate(inputs, max_new_tokens=OUTPUT_TOKENS, **options)[:, PROMPT_TOKENS:].tolist()
    seconds = time.perf_counter() - began
    assert answers == [continuation(prompt) for prompt in prompts]
    return clients * OUTPUT_TOKENS / seconds


def peak_bandwidth():
    """Returns the bytes a second of the GPU's memory, which moves two bits on each line in a cycle."""
    facts = torch.cuda.get_device_properties(0)
    return 2 * facts.memory_clock_rate * 1000 * facts.memory_bus_width / 8


def write_models(root, tokenizer):
    """Saves both models' small files. Returns the stages' specs, as they would be placed on one GPU."""
    sizes = {}
    for name, model in MODELS.items():
        config = synthetic.config_of(model)
        config.save_pretrained(root / name)
        tokenizer.save_pretrained(root / name)
        sizes[name] = weight_bytes(config, "bfloat16")
    budget_mb = None if ON_GPU else 256
    pair = checked_pair(root / "verify", root / "draft", "bfloat16", kv_memory_mb=budget_mb, gpu_stages=2)
    return {
        "verify": replace(pair.verify, weight_bytes=sizes["verify"], neighbour_bytes=sizes["draft"]),
        "draft": replace(pair.draft, weight_bytes=sizes["draft"], neighbour_bytes=sizes["verify"]),
    }


def pass_row(name, spec, path, seconds):
    bytes_a_second = 2 * parameters(spec.shape, spec.width) / seconds[0]
    share = f", {bytes_a_second / peak_bandwidth():.0%}" if ON_GPU else ""
    return [
        MODELS[name],
        path,
        *(f"{1000 * each:.2f}" for each in seconds),
        f"{bytes_a_second / 1e9:,.0f}{share}",
    ]


def main(root):
    tokenizer = synthetic.tokenizer()
    specs = write_models(root, tokenizer)
    times, rounds = measure_tandem(specs, tokenizer)
    pass_rows = [pass_row(name, spec, DEFAULT_PATH, times[name]) for name, spec in specs.items()]
    # Loading this engine turns cuDNN's attention off, which transformers gains from too.
    spec = replace(specs["verify"], kv_memory_mb=6000 if ON_GPU else 256)
    pass_rows.append(
        pass_row("verify", spec, "portable", pass_times(load_synthetic("verify", spec, "portable")))
    )
    model = synthetic.in_transformers(synthetic.config_of(MODELS["verify"]))
    baselines = {clients: transformers_speed(model, clients) for clients in CLIENTS}

    where = torch.cuda.get_device_name() if ON_GPU else "a CPU, with far smaller models than those named"
    print(f"\n### Milliseconds a pass, on {where}\n")
    print_table(["synthetic model", "path", *PASSES, "1 row: GB/s of weights, share of the peak"], pass_rows)
    print(
        f"### The whole round, with a synthetic draft that is right {synthetic.ACCEPTANCE:.0%} of the time\n"
    )
    headings = ["clients", "policy", "tokens/s", "`generate`", "ratio", "tokens from drafts", "ms a round"]
    headings += ["host's ms: verifier + drafter + controller", "idle: verifier, drafter"]
    rows = [
        [
            clients,
            policy,
            f"{speed:,.0f}",
            f"{baselines[clients]:,.0f}",
            f"{speed / baselines[clients]:.1f}",
            *cells,
        ]
        for (clients, policy), (speed, cells) in sorted(rounds.items())
    ]
    print_table(headings, rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
