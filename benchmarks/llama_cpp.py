"""llama.cpp's server, as `make bench` builds it for this CPU, in the settings that Tandem is set against."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.servers import BIN, Server, free_port, started
from benchmarks.workload import warm_up
from inference.models.sources.cache import cached
from inference.models.sources.resolve import weights_path

PROGRAM, SOURCE = BIN / "llama-server", BIN.parent / "llama-source/vendor/llama.cpp"
PLAIN, LONG_DRAFTS = "plain", ("n-grams, 15", "draft, up to 7")
_SLOTS = 8  # they share one pool of KV


def converted(checkpoint: str, quantisation: str = "Q4_K_M") -> Path:
    """By llama.cpp's own converter and quantiser, once."""
    import llama_cpp

    name = checkpoint.rpartition("/")[2]

    def convert(folder: Path) -> None:
        command = [sys.executable, SOURCE / "convert_hf_to_gguf.py", weights_path(checkpoint)]
        subprocess.run(
            [*command, "--outtype", "bf16", "--outfile", folder / "model"], check=True, capture_output=True
        )

    def quantise(folder: Path) -> None:
        options = llama_cpp.llama_model_quantize_default_params()
        options.ftype = getattr(llama_cpp, f"LLAMA_FTYPE_MOSTLY_{quantisation}")
        floats = cached(f"benchmarks/{name}", convert) / "model"
        if llama_cpp.llama_model_quantize(bytes(floats), bytes(folder / file), options):
            raise RuntimeError(f"llama.cpp could not quantise {floats}.")

    file = f"{name}-{quantisation}.gguf"
    return cached(f"benchmarks/{name}-{quantisation}", quantise) / file


def _settings(draft: Path | None) -> dict[str, list[object]]:
    def n_grams(match: int, copy: int) -> list[object]:
        sizes = ["--spec-ngram-simple-size-n", match, "--spec-ngram-simple-size-m", copy]
        return ["--spec-type", "ngram-simple", *sizes]

    def drafts(length: int, least_probability: float) -> list[object]:
        limits = ["--spec-draft-n-max", length, "--spec-draft-p-min", least_probability]
        return ["--spec-type", "draft-simple", "--spec-draft-model", draft, *limits]

    # Its repacked kernels take four rows at a time, which drafts of 3, 7 and 15 tokens fill.
    settings = {PLAIN: [], "n-grams, 3": n_grams(3, 3), "n-grams, 15": n_grams(8, 15)}
    return settings | {"draft, 3": drafts(3, 0), "draft, up to 7": drafts(7, 0.75)} if draft else settings


@contextlib.contextmanager
def llama_servers(
    model: Path, draft: Path | None, cores: Sequence[int], only: Sequence[str] = (), context: int = 8192
) -> Iterator[dict[str, Server]]:
    """One for each setting, all up together. An idle one uses no CPU."""
    with contextlib.ExitStack() as stack:
        servers = {}
        for name, flags in _settings(draft).items():
            if only and name not in only:
                continue
            port = free_port()
            command = [
                PROGRAM, "--offline", "--model", model, "--host", "127.0.0.1", "--port", port,
                "--threads", len(cores), "--parallel", _SLOTS, "--kv-unified", "--ctx-size", context, *flags,
            ]  # fmt: skip
            servers[name] = stack.enter_context(started(command, port, cores))
            servers[name].samples(warm_up())
        yield servers
