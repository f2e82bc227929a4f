"""llama.cpp's server on the same weights as Tandem: `llama-server` if that is on the PATH, or else the
xllamacpp wheel's, which is built for AVX2 only."""

import argparse
import contextlib
import shutil
import sys
import time
from functools import partial
from pathlib import Path

from benchmarks.servers import Server, free_port, started
from inference.models.cache import cached
from inference.models.demo import demo_gguf
from inference.models.locate import locate


def _write(model: str, precision: str, folder: Path) -> None:
    """The demo's own GGUF file, with its tensors replaced by the model's."""
    import gguf

    from inference.models.weights import Weights

    source, weights = gguf.GGUFReader(demo_gguf()), Weights(locate(model))
    writer, kind = gguf.GGUFWriter(folder / "model.gguf", "llama"), gguf.GGMLQuantizationType[precision]
    changed = {
        "llama.feed_forward_length": len(weights["model.layers.0.mlp.up_proj.weight"]),
        "general.file_type": int(gguf.LlamaFileType[f"MOSTLY_{precision}"]),
    }
    for key, field in source.fields.items():
        if not key.startswith("GGUF.") and key != "general.architecture":
            writer.add_key_value(key, changed.get(key, field.contents()), *field.types[:2])
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, 30)
    for name in weights.files:
        tensor, target = weights[name].float().numpy(), names.get_name(name, (".weight",))
        assert target
        if "q_proj" in name or "k_proj" in name:  # llama.cpp rotates neighbours, not halves
            tensor = tensor.reshape(-1, 2, 32, tensor.shape[1]).swapaxes(1, 2).reshape(tensor.shape)
        stored = kind if tensor.ndim == 2 else gguf.GGMLQuantizationType.F32
        writer.add_tensor(target, gguf.quantize(tensor, stored), raw_dtype=stored)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def model_file(model: str, precision: str) -> Path:
    return cached(f"{model}-{precision}", partial(_write, model, precision)) / "model.gguf"


def llama_cpp(
    model: str, precision: str, cores: int, length: int = 0
) -> contextlib.AbstractContextManager[Server]:
    """With a `length` it speculates: by n-grams for demo, and with demo in Q8_0 for demo-wide."""
    port, file = free_port(), model_file(model, precision)
    draft = [model_file("demo", "Q8_0")] if model == "demo-wide" else []
    if not shutil.which("llama-server"):
        wheel = [sys.executable, "-m", "benchmarks.llama_cpp", file, port, cores, length, *draft]
        return started(wheel, port, cores)
    command: list[object] = [
        "llama-server", "--offline", "--model", file, "--host", "127.0.0.1", "--port", port,
        "--threads", cores, "--parallel", 8, "--ctx-size", 8 * 2048,
    ]  # fmt: skip
    if length and draft:
        command += ["--spec-type", "draft-simple", "--spec-draft-model", *draft, "--spec-draft-n-max", length]
    elif length:
        command += ["--spec-type", "ngram-simple"]
        command += ["--spec-ngram-simple-size-n", 3, "--spec-ngram-simple-size-m", length]
    return started(command, port, cores)


def main() -> None:
    import xllamacpp

    arguments = argparse.ArgumentParser()
    for name, kind in (("model", str), ("port", int), ("threads", int), ("length", int)):
        arguments.add_argument(name, type=kind)
    arguments.add_argument("draft", nargs="?")
    given, params = arguments.parse_args(), xllamacpp.CommonParams()
    params.model.path, params.hostnames, params.port = given.model, ["127.0.0.1"], given.port
    params.n_parallel, params.n_ctx, params.offline = 8, 8 * 2048, True
    speculative, kinds = params.speculative, xllamacpp.common_speculative_type
    for cpu in (
        params.cpuparams,
        params.cpuparams_batch,
        speculative.draft.cpuparams,
        speculative.draft.cpuparams_batch,
    ):
        cpu.n_threads = given.threads
    if given.length and given.draft:
        speculative.types = [kinds.COMMON_SPECULATIVE_TYPE_DRAFT_SIMPLE]
        speculative.draft.mparams.path, speculative.draft.n_max = given.draft, given.length
    elif given.length:
        speculative.types = [kinds.COMMON_SPECULATIVE_TYPE_NGRAM_SIMPLE]
        speculative.ngram_simple.size_n, speculative.ngram_simple.size_m = 3, given.length
    server = xllamacpp.Server(params)
    while server:
        time.sleep(60)


if __name__ == "__main__":
    main()
