"""Every kind of model name resolves to a local folder in transformers' layout."""

import hashlib
from pathlib import Path

from inference.models import ModelError, demo, gguf_file
from inference.models.cache import cached

LOOKUP = "lookup"
DEMO_DRAFT = "demo-draft"
_SMALL_FILES = ["*.json", "*.jinja", "*.txt", "tokenizer.model"]


def locate(name: str, *, weights: bool = True) -> Path:
    """Without `weights`, only the configuration and the tokenizer are sure to be there."""
    if name == "demo":
        return demo.demo()
    if name == "demo-wide":
        return demo.demo_wide(weights)
    if name == DEMO_DRAFT:
        return Path(__file__).parent / DEMO_DRAFT
    path = Path(name).expanduser()
    if path.is_dir():
        return path.resolve()
    if path.is_file():
        identity = f"{path.resolve()} {path.stat().st_size} {path.stat().st_mtime_ns}"
        key = hashlib.sha256(identity.encode()).hexdigest()[:16]
        return cached(f"gguf-{key}", lambda folder: gguf_file.convert(path.resolve(), folder))
    if name.startswith(("/", ".", "~")) or name.endswith(".gguf"):
        raise ModelError(f"The model {name} does not exist on this machine.")

    from huggingface_hub import snapshot_download

    patterns = [*_SMALL_FILES, "model*.safetensors"] if weights else _SMALL_FILES
    try:
        return Path(snapshot_download(name, allow_patterns=patterns))
    except Exception as error:
        raise ModelError(
            f"The model {name!r} is not demo, demo-wide, a folder or a GGUF file, "
            f"and the Hugging Face hub did not provide it: {error}"
        ) from error
