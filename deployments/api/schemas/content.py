"""The content parts of a message, in any of the APIs. The models read only text."""

from collections.abc import Sequence
from typing import ClassVar

from deployments.api.schemas.body import Body, Json, check_kind, unsupported
from deployments.api.warnings import pass_over

_TEXT_TYPES = ("text", "input_text", "output_text", "reasoning_text", "summary_text")
# Each type of part that the model can't read, and the word for it in the note that replaces it.
MEDIA = {
    "image": "image", "image_url": "image", "input_image": "image", "input_audio": "recording",
    "file": "file", "input_file": "file", "document": "document",
}  # fmt: skip


def _listed_texts(blocks: object) -> list[object]:
    listed = blocks if isinstance(blocks, list) else [{"text": blocks}]
    return [block.get("text") if isinstance(block, dict) else None for block in listed]


def _as_text(fields: Json) -> object:
    """Returns the text of a part that holds it outside a `text` field, or None for any other part."""
    kind = fields.get("type")
    source = fields.get("source")
    if kind == "refusal":
        return fields.get("refusal")
    if kind == "tool_reference":
        return f"[The tool {fields.get('tool_name')} can be called.]"
    if kind == "search_result":
        texts = [fields.get("title"), source, *_listed_texts(fields.get("content"))]
    elif kind == "document" and isinstance(source, dict) and source.get("type") in ("text", "content"):
        body = source.get("data") if source["type"] == "text" else source.get("content")
        texts = [fields.get("title") or "", fields.get("context") or "", *_listed_texts(body)]
    else:
        return None
    return "\n".join(filter(None, map(str, texts))) if None not in texts else None


def reduce_to_text(fields: Json, param: str) -> None:
    """Reduces a part, in place, to a `type` and a `text`. Media are replaced by a note that says so."""
    kind = fields.get("type")
    text = _as_text(fields)
    if text is not None:
        kind = "text"
    elif isinstance(kind, str) and kind in MEDIA:
        pass_over(kind)
        text = f"[This {MEDIA[kind]} was left out: the model reads only text.]"
    else:
        check_kind(kind, _TEXT_TYPES, "Content", param)
        return
    fields.clear()
    fields.update(type=kind, text=text)


class TextPart(Body):
    """One part of a message's content, reduced to its text."""

    _also_harmless: ClassVar[tuple[str, ...]] = ("annotations", "logprobs", "parsed", "citations")
    type: str
    text: str

    @classmethod
    def _preprocess(cls, fields: Json) -> None:
        reduce_to_text(fields, "content")


def join_text(content: str | Sequence[TextPart]) -> str:
    """Returns a message's content as one string."""
    return content if isinstance(content, str) else "\n".join(part.text for part in content)


def refuse_media(content: str | Sequence[TextPart], param: str) -> None:
    """Refuses media in a user's turn that is to be answered. An answer that ignored them would mislead."""
    if isinstance(content, str):
        return
    for part in content:
        if part.type in MEDIA:
            raise unsupported(f"Content of type {part.type!r} in the last turn of {param!r}", param)
