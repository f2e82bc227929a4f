"""From a model's configuration to its architecture."""

from pathlib import Path
from typing import Any

from inference.models import ModelError
from inference.models.families import text_architecture
from inference.models.families.family import UnsupportedError
from inference.models.network.architecture import FAMILIES, STATIC_ROPES, Architecture

__all__ = ["FAMILIES", "STATIC_ROPES", "Architecture", "architecture_of", "read_config"]


def read_config(name: str, folder: Path) -> Any:
    from transformers import AutoConfig

    if not (folder / "config.json").exists():
        if gguf := min(folder.glob("*.gguf"), default=None):
            raise ModelError(f"{name} has no config.json. For a GGUF model give the file, such as {gguf}.")
        raise ModelError(f"{name} has no config.json.")
    try:
        return AutoConfig.from_pretrained(folder, trust_remote_code=False)
    except Exception as error:
        raise ModelError(f"The configuration of {name} can't be read: {error}") from error


def architecture_of(name: str, config: Any) -> Architecture:
    """Refuses, by name, whatever the torch engine would not compute exactly."""
    try:
        return text_architecture(config)
    except UnsupportedError as error:
        raise ModelError(f"The torch engine can't run {name} exactly: it uses {error}.") from None
