"""Reads a model's configuration, and builds its architecture from that."""

import json
from pathlib import Path
from typing import Any

from inference.models.errors import ModelError
from inference.models.families.family import UnsupportedError
from inference.models.families.registry import text_architecture
from inference.models.network.architecture import Architecture


def _refuse_adapter(name: str, folder: Path) -> None:
    if (folder / "adapter_config.json").exists():
        raise ModelError(
            f"{name} holds an adapter (adapter_config.json), and Tandem serves only whole models. "
            "Merge it with peft's merge_and_unload(), and save the model and its tokenizer to a new folder."
        )


def _refuse_two_ropes(name: str, folder: Path, text_config: Any) -> None:
    """Refuses a config.json in which `rope_scaling` overrides an entry of `rope_parameters`.

    transformers lets `rope_scaling` replace all of `rope_parameters`, and then silently uses a default θ.
    """
    fields = json.loads((folder / "config.json").read_bytes())
    fields = fields.get("text_config") or fields
    if not (fields.get("rope_scaling") and fields.get("rope_parameters")):
        return
    for key, value in fields["rope_parameters"].items():
        if value != "default" and text_config.rope_parameters.get(key) != value:
            raise ModelError(
                f"The config.json of {name} has both rope_parameters and rope_scaling, "
                f"which loses its {key}. Move the entries of rope_scaling into rope_parameters."
            )


def _extend_context_by_yarn(text_config: Any) -> None:
    """Raises the stated context to the trained context times YaRN's factor.

    Model cards tell users to add YaRN without changing `max_position_embeddings`.
    """
    rope = getattr(text_config, "rope_parameters", None) or {}
    if rope.get("rope_type") == "yarn" and rope.get("factor"):
        stretched = int(rope["factor"] * rope["original_max_position_embeddings"])
        text_config.max_position_embeddings = max(text_config.max_position_embeddings, stretched)


def read_config(name: str, folder: Path) -> Any:
    """Returns transformers' configuration of the model in `folder`. `name` is used in error messages."""
    from transformers import AutoConfig

    _refuse_adapter(name, folder)
    if not (folder / "config.json").exists():
        if gguf := min(folder.glob("*.gguf"), default=None):
            raise ModelError(f"{name} has no config.json. For a GGUF model give the file, such as {gguf}.")
        raise ModelError(f"{name} has no config.json.")
    try:
        config = AutoConfig.from_pretrained(folder, trust_remote_code=False)
    except Exception as error:
        raise ModelError(f"The configuration of {name} can't be read: {error}") from error
    _refuse_two_ropes(name, folder, config.get_text_config())
    _extend_context_by_yarn(config.get_text_config())
    return config


def architecture_of(name: str, config: Any) -> Architecture:
    """Returns a model's architecture. Raises ModelError naming any feature that the torch engine lacks."""
    try:
        return text_architecture(config)
    except UnsupportedError as error:
        raise ModelError(
            f"The torch engine can't run {name} exactly: it uses {error}. "
            "vLLM may: set verify.engine=vllm, or for a draft, draft.engine=vllm."
        ) from None
