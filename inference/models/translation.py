"""Describes how to translate between a verifier and a draft model that has another tokenizer.

Both chat templates are rendered once, when the pair is checked, to find the text around each turn. A drafter
then needs no template, so it can be a guest. inference/drafter/aligned_text.py uses the result.
"""

import re
from contextlib import suppress
from typing import Any

from msgspec import Struct

from inference.text import special_tokens

_TURN_TEXT = "TURNTEXT"


class TurnMarkers(Struct, frozen=True):
    """How to find the turns in the text of a verifier's prompt."""

    user: list[str]  # Each of these strings begins a user's turn,
    assistant: list[str]  # and each of these an assistant's.
    header_lines: list[str]  # The template itself writes these lines before the first user's turn.


class ChatFrame(Struct, frozen=True):
    """The tokens that the draft model's own template puts around the text of the turns."""

    start: list[int]  # These come before the first user's text, if there is no system message.
    before_system: list[int]
    after_system: list[int]
    before_user: list[int]  # These two also end the turn before.
    before_assistant: list[int]


class Translation(Struct, frozen=True):
    draft_width: int  # The draft model has this many tokens.
    draft_end_tokens: list[int]
    text_start: list[int]  # The draft's tokenizer puts these before any text.
    context: int  # This is the verifier's, which may be longer than the draft's.
    end_token: int  # The verifier ends its turn with this token.
    control_tokens: list[str]  # These are the verifier's, and mean nothing to the draft model.
    markers: TurnMarkers | None  # Unless there are both of these, a prompt is translated as plain text.
    frame: ChatFrame | None


def _around_turns(tokenizer: Any, roles: str, thinking: bool = False) -> list[str]:
    """Returns the text before each of these turns and after the last, or nothing if the template fails."""
    turns = [{"role": role, "content": _TURN_TEXT} for role in roles.split()]
    with suppress(Exception):  # A template may raise anything, and a tokenizer may have none.
        prompt = tokenizer.apply_chat_template(
            turns, tokenize=False, add_generation_prompt=True, enable_thinking=thinking
        )
        if prompt.count(_TURN_TEXT) == len(turns):
            return list(prompt.split(_TURN_TEXT))
    return []


def _chat_frame(tokenizer: Any) -> ChatFrame | None:
    chat = _around_turns(tokenizer, "user assistant user")
    if not chat:
        return None
    start, _, before_user, before_assistant = chat
    # If the template takes no system message, that text begins the first user's turn.
    before_system, after_system, _ = _around_turns(tokenizer, "system user") or (start, "\n\n", "")
    texts = start, before_system, after_system, before_user, before_assistant
    return ChatFrame(*(tokenizer.encode(text, add_special_tokens=False) for text in texts))


def _turn_markers(tokenizer: Any, controls: "re.Pattern[str]") -> TurnMarkers | None:
    user, assistant, header_lines = set[str](), set[str](), set[str]()
    for thinking in (False, True):
        if chat := _around_turns(tokenizer, "user assistant user", thinking):
            start, before_answer, before_user, before_new_answer = chat
            # The first user's turn may lack the token that ends the turn before.
            user |= {start, before_user, controls.split(before_user, maxsplit=1)[-1].lstrip()}
            assistant |= {before_answer, before_new_answer}
            for header in (start, *_around_turns(tokenizer, "system user", thinking)[:1]):
                header_lines |= set(controls.sub("", header).splitlines())
    markers = [sorted(filter(str.strip, strings)) for strings in (user, assistant, header_lines)]
    return TurnMarkers(*markers) if markers[0] and markers[1] else None


def describe_translation(
    draft: Any,
    draft_width: int,
    draft_ends: tuple[int, ...],
    verifier: Any,
    context: int,
    ends: tuple[int, ...],
) -> Translation:
    """`draft` and `verifier` are the tokenizers. `context` and `ends` are the verifier's."""
    special = special_tokens(verifier)
    controls = re.compile("|".join(map(re.escape, special.values())) or "(?!)")
    chat = _around_turns(verifier, "user assistant user")
    after_answer = verifier.encode(chat[2], add_special_tokens=False) if chat else []
    return Translation(
        draft_width=draft_width,
        draft_end_tokens=list(draft_ends),
        text_start=[token for token in draft.encode("") if token == draft.bos_token_id],
        context=context,
        end_token=next((token for token in after_answer if token in ends), ends[0]),
        control_tokens=sorted(set(controls.findall("".join([*chat, verifier.bos_token or ""])))),
        markers=_turn_markers(verifier, controls),
        frame=_chat_frame(draft),
    )
