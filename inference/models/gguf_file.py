"""GGUF files become ordinary model folders, once, so that every engine reads one format."""

from pathlib import Path

from inference.models import ModelError


def convert(file: Path, folder: Path) -> None:
    """Quantised tensors are expanded to float16; F32 and BF16 files keep their precision."""
    import gguf
    import torch
    from safetensors.torch import save_file
    from transformers import AutoModelForCausalLM, AutoTokenizer

    try:
        tensors = gguf.GGUFReader(file).tensors
    except (ValueError, IndexError) as error:
        raise ModelError(f"{file} is not a readable GGUF file: {error}") from error
    if any(tensor.name.startswith("rope_f") for tensor in tensors):
        raise ModelError(
            f"{file} holds its RoPE scaling as a tensor (rope_freqs), which transformers ignores. "
            "Use the model's safetensors release."
        )
    kinds = {tensor.tensor_type.name for tensor in tensors}
    dtype = torch.float16
    if kinds <= {"F32", "BF16"}:
        dtype = torch.bfloat16 if "BF16" in kinds else torch.float32

    model = AutoModelForCausalLM.from_pretrained(file.parent, gguf_file=file.name, dtype=dtype)
    weights = {name: tensor.detach().contiguous() for name, tensor in model.named_parameters()}
    save_file(weights, folder / "model.safetensors", {"format": "pt"})
    vars(model.config).pop("quantization_config", None)
    model.config.architectures = [type(model).__name__]
    model.config.save_pretrained(folder)
    AutoTokenizer.from_pretrained(file.parent, gguf_file=file.name).save_pretrained(folder)
