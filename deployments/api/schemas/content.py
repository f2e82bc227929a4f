"""The parts of a message, in any of the APIs. The models read only text."""

from collections.abc import Sequence
from typing import ClassVar

from deployments.api.schemas.body import Body, Json, check_kind, unsupported
from deployments.api.warnings import pass_over

_TEXTS = ("text", "input_text", "output_text", "reasoning_text", "summary_text")
MEDIA = {
    "image": "image", "image_url": "image", "input_image": "image", "input_audio": "recording",
    "file": "file", "input_file": "file", "document": "document",
}  # fmt: skip


def _listed_texts(blocks: object) -> list[object]:
    listed = blocks if isinstance(blocks, list) else [{"text": blocks}]
    return [block.get("text") if isinstance(block, dict) else None for block in listed]


def _as_text(fields: Json) -> object:
    """None for a part that has none."""
    kind, source = fields.get("type"), fields.get("source")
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


def simplify(fields: Json, param: str) -> None:
    """In place, to a `type` and its `text`. What the model can't read gets a note in its place."""
    kind = fields.get("type")
    if (text := _as_text(fields)) is not None:
        kind = "text"
    elif isinstance(kind, str) and kind in MEDIA:
        pass_over(kind)
        text = f"[This {MEDIA[kind]} was left out: the model reads only text.]"
    else:
        return check_kind(kind, _TEXTS, "Content", param)
    fields.clear()
    return fields.update(type=kind, text=text)


class TextPart(Body):
    _also_harmless: ClassVar[tuple[str, ...]] = ("annotations", "logprobs", "parsed", "citations")
    type: str
    text: str

    @classmethod
    def _check_first(cls, fields: Json) -> None:
        simplify(fields, "content")


def joined(content: str | Sequence[TextPart]) -> str:
    return content if isinstance(content, str) else "\n".join(part.text for part in content)


def refuse_media(question: str | Sequence[TextPart], param: str) -> None:
    """For the user's turn that is to be answered. An answer that had not seen all of it would mislead."""
    for part in () if isinstance(question, str) else question:
        if part.type in MEDIA:
            raise unsupported(f"Content of type {part.type!r} in the last turn of {param!r}", param)
