"""The lines of the start-up summary that explain the choice of models, or suggest a better one."""

from pathlib import Path

from cluster.models import draft_candidates
from cluster.settings.schema import AUTO, Settings
from inference.engines.memory import parameters
from inference.models.checkpoint import checkpoint_files
from inference.models.distilled import CONFIG, HEAD_CONFIG, DraftConfig, other_weights_note, read_draft_config
from inference.models.gguf.file import shard_names
from inference.models.sources.resolve import BUILT_IN, LOOKUP, MTP, find
from inference.pair import Pair
from inference.spec import StageSpec

# An int4 weight takes about five bits, with its share of the scales and of the matrices that get more bits.
_INT4_BYTES = 5 / 8
_FLOAT_BYTES = {"bfloat16": 2, "float16": 2, "float32": 4}
_MB = 2**20


def draft_advice(settings: Settings, pair: Pair) -> str | None:
    """Says where a head runs, what `--draft auto` chose, or what it would choose."""
    if head := pair.verify.head:
        line = f"the head {head.label} runs in the verify stage"
        return line if pair.draft.is_head else f"{line}; other drafters run {pair.draft.label}"

    is_lookup = pair.draft.model == LOOKUP
    if settings.requested_draft == AUTO:
        if is_lookup:
            return "--draft auto found no small model that could pay"
        return "chosen by --draft auto"
    if is_lookup and not settings.requested_draft and (candidates := draft_candidates(pair.verify)):
        return f"--draft auto would take {candidates[0]}"
    return None


def auto_choice(settings: Settings, pair: Pair) -> str | None:
    """Says which model `--draft auto` has chosen, and what that will download."""
    draft = pair.draft
    if settings.requested_draft != AUTO or draft.model in BUILT_IN:
        return None
    line = f"--draft auto takes {draft.label}"
    if draft.translation:
        line += ", whose tokens are translated to the verifier's"
    location = find(draft.model, weights=False)
    if draft.shape and not (isinstance(location, Path) and has_all_weights(location)):
        size_mb = parameters(draft.shape, draft.model_width) * _FLOAT_BYTES["bfloat16"] / 1e6
        return f"{line}. It will download about {size_mb:,.0f} MB for that."
    return f"{line}."


def distilled_advice(pair: Pair) -> str | None:
    """Says if the draft or the head was distilled from other weights than the verifier's.

    It says nothing if this machine lacks any of the verifier's weights, which the comparison reads.
    """
    verifier = find(pair.verify.model, weights=False)
    if not isinstance(verifier, Path) or not has_all_weights(verifier):
        return None
    for spec in filter(None, (pair.draft, pair.verify.head)):
        config = _distilled_config(spec)
        if config and (note := other_weights_note(config, verifier)):
            return note
    return None


def context_advice(pair: Pair, context: int | None) -> str | None:
    """Says if the KV budget has cut the verifier's context below what the model and the settings allow."""
    if not context or context >= (pair.verify.context or 0):
        return None
    return f"the KV budget has cut the context from {pair.verify.context:,}; verify.kv_memory_mb raises it"


def precision_advice(pair: Pair, engine_description: str) -> str | None:
    """Suggests int4 for a verifier that runs on the tuned engine with floats that the user did not ask for.

    Only the verifier's node knows which engine and precision `auto` came to. /status reports them in the
    engine's description, such as "torch, tuned, cpu, float16".
    """
    verify = pair.verify
    parts = engine_description.split(", ")
    float_type = next((part for part in parts if part in _FLOAT_BYTES), None)
    if verify.dtype != "auto" or "tuned" not in parts or not float_type or not verify.shape:
        return None
    saved_mb = parameters(verify.shape, verify.width) * (_FLOAT_BYTES[float_type] - _INT4_BYTES) / _MB
    if saved_mb < 1:
        return None
    return f"verify.dtype=int4 would save about {saved_mb:,.0f} MB and be faster, with somewhat other text"


def has_all_weights(model: Path) -> bool:
    """Returns whether each shard of a GGUF file, or each weights file of a folder, is on this machine."""
    files = [Path(name) for name in shard_names(str(model))] if model.is_file() else checkpoint_files(model)
    return bool(files) and all(file.exists() for file in files)


def _distilled_config(spec: StageSpec) -> DraftConfig | None:
    """Returns the configuration of a draft or a head that `tandem distill` made, and None for any other."""
    if spec.model in (LOOKUP, MTP):
        return None
    folder = find(spec.model, weights=False)
    if not isinstance(folder, Path):
        return None
    return read_draft_config(folder, HEAD_CONFIG if spec.is_head else CONFIG)
