"""Expands a GGUF file to an ordinary model folder, for code that can't read the file directly."""

import json
from pathlib import Path
from typing import Any

from inference.models.errors import ForeignArchitectureError, ModelError


def convert(file: Path, folder: Path) -> None:
    """Writes the model to `folder`. Tensors become float16, except in an F32 or a BF16 file."""
    from safetensors.torch import save_file

    from inference.models.gguf.file import GgufFile
    from inference.models.gguf.small_files import write_small_files
    from inference.models.gguf.weights import GgufWeights

    try:
        write_small_files(GgufFile(file), folder)
    except ForeignArchitectureError:
        return convert_foreign(file, folder, weights=True)
    weights = GgufWeights(file)
    save_file(dict(weights.checkpoint()), folder / "model.safetensors", {"format": "pt"})
    config = json.loads((folder / "config.json").read_text())
    config["dtype"] = weights.precision
    (folder / "config.json").write_text(json.dumps(config, indent=2))


def convert_foreign(file: Path, folder: Path, weights: bool) -> None:
    """Converts a file through transformers, which reads more architectures than the torch engine runs.

    vLLM may be able to run the result.
    """
    from safetensors.torch import save_file
    from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

    from inference.models.gguf.file import GgufFile, shard_names
    from inference.models.gguf.weights import expanded_precision

    gguf = GgufFile(file)
    if len(shard_names(file.name)) > 1 or any(name.startswith("rope_f") for name in gguf.tensors):
        raise ModelError(
            f"{file} has the architecture {gguf.architecture}, which is read only from a single file with no "
            "RoPE factors. Use the model's safetensors release."
        )
    try:
        config = AutoConfig.from_pretrained(file.parent, gguf_file=file.name)
    except ValueError as error:
        raise ModelError(f"{file} can't be read: {error}") from error
    if weights:
        dtype = expanded_precision(gguf.tensors.values())
        loaded: Any = AutoModelForCausalLM.from_pretrained(
            file.parent, gguf_file=file.name, dtype=dtype, output_loading_info=True
        )
        model, report = loaded
        if report["missing_keys"]:
            raise ModelError(f"{file} lacks the tensor {min(report['missing_keys'])}.")
        tensors = {name: tensor.detach().contiguous() for name, tensor in model.named_parameters()}
        save_file(tensors, folder / "model.safetensors", {"format": "pt"})
        config = model.config
        config.architectures = [type(model).__name__]
    vars(config).pop("quantization_config", None)
    config.save_pretrained(folder)
    AutoTokenizer.from_pretrained(file.parent, gguf_file=file.name).save_pretrained(folder)
