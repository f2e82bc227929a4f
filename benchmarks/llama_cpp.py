"""Converts models for llama.cpp, and starts its server in each setting that Tandem is compared with."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.servers import BIN, CORES, Server, free_port, started
from benchmarks.workload import warm_up
from inference.models.sources.cache import cached
from inference.models.sources.resolve import weights_path

PROGRAM, RPC_PROGRAM = BIN / "llama-server", BIN / "ggml-rpc-server"  # `make bench` builds them for this CPU.
SOURCE = BIN.parent / "llama-source/vendor/llama.cpp"
PLAIN, SHORT_DRAFT, LONG_DRAFT = "plain", "draft, 3", "draft, up to 7"
NOT_REPACKED = "plain, not repacked"
_SLOTS, _CONTEXT = 8, 8192  # The slots share one pool of KV for this many tokens.


def converted(model: str) -> Path:
    """Returns a checkpoint as a Q4_K_M file, which llama.cpp's own converter and quantiser make once.

    A model that is a GGUF file already is returned as it is.
    """
    checkpoint = weights_path(model)
    if checkpoint.is_file():
        return checkpoint
    name = Path(model).name
    file_name = f"{name}-Q4_K_M.gguf"

    def convert(folder: Path) -> None:
        command = [sys.executable, SOURCE / "convert_hf_to_gguf.py", checkpoint, "--outtype", "bf16"]
        subprocess.run([*command, "--outfile", folder / "model"], check=True, capture_output=True)

    def quantise(folder: Path) -> None:
        import llama_cpp

        options = llama_cpp.llama_model_quantize_default_params()
        options.ftype = llama_cpp.LLAMA_FTYPE_MOSTLY_Q4_K_M
        floats = cached(f"benchmarks/{name}", convert) / "model"
        if llama_cpp.llama_model_quantize(bytes(floats), bytes(folder / file_name), options):
            raise RuntimeError(f"llama.cpp could not quantise {floats}.")

    return cached(f"benchmarks/{name}-Q4_K_M", quantise) / file_name


def draft_settings(draft: Path) -> dict[str, list[object]]:
    """Returns the flags of each setting, by its name."""

    def n_grams(match: int, copy: int) -> list[object]:
        sizes = ["--spec-ngram-simple-size-n", match, "--spec-ngram-simple-size-m", copy]
        return ["--spec-type", "ngram-simple", *sizes]

    def drafts(length: int, least_probability: float) -> list[object]:
        limits = ["--spec-draft-n-max", length, "--spec-draft-p-min", least_probability]
        return ["--spec-type", "draft-simple", "--spec-draft-model", draft, *limits]

    # llama.cpp's repacked kernels take four rows at a time, which drafts of 3, 7 and 15 tokens fill.
    return {
        PLAIN: [],
        "n-grams, 3": n_grams(3, 3),
        "n-grams, 15": n_grams(8, 15),
        SHORT_DRAFT: drafts(3, 0),
        LONG_DRAFT: drafts(7, 0.75),
    }


def llama_server(
    model: Path, *flags: object, cores: Sequence[int] = CORES, context: int = _CONTEXT
) -> contextlib.AbstractContextManager[Server]:
    port = free_port()
    command = [
        PROGRAM, "--offline", "--model", model, "--host", "127.0.0.1", "--port", port,
        "--threads", len(cores), "--parallel", _SLOTS, "--kv-unified", "--ctx-size", context, *flags,
    ]  # fmt: skip
    return started(command, port, cores)


@contextlib.contextmanager
def llama_servers(model: Path, draft: Path | None) -> Iterator[dict[str, Server]]:
    """Starts and warms up a server for each setting. All stay up together, as an idle one uses no CPU.

    Without a `draft`, the settings that need one are left out. Repacked weights suit passes of several rows,
    so only plain decoding is also tried without them.
    """
    settings = draft_settings(draft or Path()) | {NOT_REPACKED: ["--no-repack"]}
    if not draft:
        del settings[SHORT_DRAFT], settings[LONG_DRAFT]
    with contextlib.ExitStack() as stack:
        servers = {}
        for name, flags in settings.items():
            servers[name] = stack.enter_context(llama_server(model, *flags))
            servers[name].samples(warm_up(16))
        yield servers
