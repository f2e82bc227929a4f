"""Describes a pooling model, and checks from its small files that it can do its task."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from inference.models.errors import ModelError
from inference.models.sources.resolve import find, is_on_a_hub, pinned

Task = Literal["embedding", "reranking"]
EXAMPLES: dict[Task, str] = {
    "embedding": "sentence-transformers/all-MiniLM-L6-v2",
    "reranking": "cross-encoder/ms-marco-MiniLM-L6-v2",
}


@dataclass(frozen=True)
class PoolingSpec:
    task: Task
    model: str  # an absolute path, or a hub's name that is tied to a commit
    label: str  # the name as the user gave it
    threads: int | None = None


def _read_json(file: Path) -> Any:
    try:
        return json.loads(file.read_bytes()) if file.exists() else {}
    except ValueError as error:
        raise ModelError(f"{file} is not valid JSON: {error}.") from None


def _task_of(folder: Path) -> Task | None:
    """Returns what a model was trained for.

    sentence-transformers would load a model of any other kind too, with a pooling or a classifier that was
    never trained.
    """
    if (folder / "modules.json").exists():
        kind = _read_json(folder / "config_sentence_transformers.json").get("model_type")
        tasks: dict[str, Task] = {"SentenceTransformer": "embedding", "CrossEncoder": "reranking"}
        return tasks.get(kind or "SentenceTransformer")
    config = _read_json(folder / "config.json")
    is_classifier = any(
        name.endswith("ForSequenceClassification") for name in config.get("architectures") or ()
    )
    return "reranking" if is_classifier and len(config.get("id2label", ())) == 1 else None


def check_pooling_model(task: Task, name: str, threads: int | None) -> PoolingSpec:
    """Returns a model's spec. Raises ModelError unless it was trained for the task."""
    model = pinned(name) if is_on_a_hub(name) else str(Path(name).expanduser().absolute())
    folder = find(model, weights=False)
    if not (isinstance(folder, Path) and _task_of(folder) == task):
        raise ModelError(
            f"{task}.model={name} is not a model that sentence-transformers can use for {task}, "
            f"such as {EXAMPLES[task]}."
        )
    return PoolingSpec(task, model, name, threads)


def download(spec: PoolingSpec) -> Path:
    """Returns the model's folder, with its weights and the subfolder of each of its modules."""
    folder = find(spec.model, weights=True)
    assert isinstance(folder, Path)
    if is_on_a_hub(spec.model):
        from inference.models.sources.hub import HubModel

        modules = _read_json(folder / "modules.json")
        HubModel.named(spec.model).download_subfolders({module["path"] for module in modules})
    return folder
