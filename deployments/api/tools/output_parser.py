"""Splits an answer into reasoning, text and tool calls as it arrives, however it is cut into chunks.

Whatever looks like the start of a call and turns out not to be one comes out as text. The start of one that
is cut short does not, and nor does what a model writes astray after a call.
"""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from deployments.api.schemas.body import Json
from deployments.api.tools.arguments import InputReader, reader_for, undecided
from deployments.api.tools.bare_calls import BareCall
from deployments.api.tools.content import Content
from deployments.api.tools.dialects import CallFormat, Notation, ReasoningFormat
from deployments.api.tools.markers import Markers
from deployments.api.tools.outline import Opaque, Record

Kind = Literal["reasoning", "text", "call"]


class Block(NamedTuple):
    """One stretch of reasoning or text, or one call."""

    kind: Kind
    number: int  # among all the blocks of its answer
    name: str = ""
    call_id: str = ""
    is_custom: bool = False  # its text is then the tool's input, and no JSON


class Part(NamedTuple):
    """More of a block's text, or of its arguments. A call's first part has none."""

    block: Block
    text: str


@dataclass(frozen=True)
class Syntax:
    """What to look for in an answer."""

    reasoning: ReasoningFormat | None = None
    in_reasoning: bool = False  # the prompt has opened it
    calls: CallFormat | None = None
    names: Sequence[str] = ()  # of the tools
    calls_anywhere: bool = True  # if not, an answer is either calls or text
    outlines: Mapping[str, Record | Opaque] = field(
        default_factory=dict
    )  # by tool, if the notation needs them
    schemas: Mapping[str, Json] = field(
        default_factory=dict
    )  # by tool, if a bare call is to be taken for one
    custom: frozenset[str] = frozenset()  # the tools that take free text
    must_call: bool = False


class OutputParser:
    """Each state is a method. It takes what it can of the held text, and says if the state has changed."""

    def __init__(self, syntax: Syntax, markers: Markers, content: Content | None = None) -> None:
        self._content = content or Content()
        self._syntax, self._markers, self._marked = syntax, markers, markers.marked
        self._held, self._at_end = "", False
        self._parts: list[Part] = []
        self._block: Block | None = None
        self._reader = reader_for("json", None, markers)
        self._heads: dict[str, str] = {}  # each way that a call may open now, and its tool
        self._bare = BareCall(syntax.schemas)
        self._state: Callable[[], bool] = self._start if syntax.reasoning else self._answer
        self._skips_space = syntax.in_reasoning
        if syntax.in_reasoning:
            self._state = self._reasoning
        self._received = self.reasoning_end = 0  # in characters
        self.calls = 0  # that are complete
        self.unfinished_call = False

    def add(self, text: str, at_end: bool = False) -> list[Part]:
        self._held, self._at_end = self._held + text, at_end
        self._received += len(text)
        while not self._content.filter.stopped and self._step():
            pass
        if at_end:
            self._show("text", self._content.flush())
        parts, self._parts = self._parts, []
        return parts

    @property
    def settled(self) -> int:
        """How many characters of the model's text have been sent on or dropped for good."""
        if self._content.filter.stopped or self._content.filter.held:
            return self._content.end
        return self._received - len(self._held)

    def _step(self) -> bool:
        if self._skips_space:
            self._held = self._held.lstrip()
            self._skips_space = not self._held
        return bool(self._held) and self._state()

    def _enter(self, state: Callable[[], bool], skipping: int = 0) -> bool:
        self._state, self._held = state, self._held[skipping:]
        return True

    def _open(self, kind: Kind, name: str = "", own_id: str = "") -> Block:
        """An id that the model wrote is kept within ours, to be given back to it in the next turn."""
        call_id = "_".join(filter(None, ["call", uuid.uuid4().hex[:24], own_id])) if name else ""
        number = self._block.number + 1 if self._block else 0
        self._block = Block(kind, number, name, call_id, name in self._syntax.custom)
        return self._block

    def _emit(self, kind: Kind, length: int) -> None:
        start = self._received - len(self._held)
        text, self._held = self._held[:length], self._held[length:]
        self._show(kind, self._content.add(start, text) if kind == "text" else text)

    def _show(self, kind: Kind, marked: str) -> None:
        if text := self._markers.shown(marked):
            block = self._block if self._block and self._block.kind == kind else self._open(kind)
            self._parts.append(Part(block, text))

    def _emit_up_to(self, kind: Kind, marker: str) -> bool:
        """Says whether it has come. It is then at the start of the held text, after any white space."""
        if (at := self._held.find(marker)) >= 0:
            self._emit(kind, len(self._held[:at].rstrip()))
        elif self._at_end:
            self._emit(kind, len(self._held))
        else:
            self._emit(kind, len(self._held[: undecided(self._held, marker)].rstrip()))
        return at >= 0

    def _start(self) -> bool:
        assert self._syntax.reasoning
        opener, begun = self._marked(self._syntax.reasoning.opener), self._held.lstrip()
        if begun.startswith(opener):
            self._skips_space = True
            return self._enter(self._reasoning, self._held.index(opener) + len(opener))
        return (self._at_end or not opener.startswith(begun)) and self._enter(self._answer)

    def _reasoning(self) -> bool:
        assert self._syntax.reasoning
        closer = self._marked(self._syntax.reasoning.closer)
        self.reasoning_end, calls = self._received, self._syntax.calls
        if calls and calls.ends_reasoning and self._syntax.names:
            before, opener, _ = self._held.partition(self._marked(calls.opener))
            if opener and closer not in before:
                self._emit_up_to("reasoning", opener)
                self.reasoning_end -= len(self._held)
                return self._enter(self._marked_answer)
        if not self._emit_up_to("reasoning", closer):
            return False
        self._enter(self._answer, self._held.index(closer) + len(closer))
        self.reasoning_end, self._skips_space = self._received - len(self._held), True
        return True

    def _expect_call(self, *starts: str) -> bool:
        calls, names = self._syntax.calls, self._syntax.names
        assert calls
        self._heads = {
            self._marked(start + calls.head_for(name) + calls.after_head): name
            for start in starts
            for name in names
        }
        return self._enter(self._head)

    def _answer(self) -> bool:
        if not (self._syntax.schemas and self._bare.is_possible(self._held)):
            return self._enter(self._marked_answer)
        if not self._at_end:
            return False
        if call := self._bare.in_whole(self._held):
            name, self._held = call
            self._begin_call(name, "json")
            return self._enter(self._arguments)
        return self._enter(self._marked_answer)

    def _marked_answer(self) -> bool:
        calls = self._syntax.calls
        if calls and not (calls.opener and self._syntax.calls_anywhere):
            return self._expect_call(
                calls.opener + calls.first, calls.optional_start + calls.opener + calls.first
            )
        return self._enter(self._text)

    def _text(self) -> bool:
        calls = self._syntax.calls
        if not (calls and calls.opener and self._syntax.calls_anywhere):
            self._emit("text", len(self._held))
            return False
        return self._emit_up_to("text", self._marked(calls.opener)) and self._expect_call(
            calls.opener + calls.first
        )

    def _begin_call(self, name: str, notation: Notation, own_id: str = "") -> None:
        self._show("text", self._content.flush())
        self._parts.append(Part(block := self._open("call", name, own_id), ""))
        reader = reader_for(notation, self._syntax.outlines.get(name), self._markers)
        self._reader, self.unfinished_call = InputReader(reader) if block.is_custom else reader, True

    def _head(self) -> bool:
        begun, calls = self._held.lstrip(), self._syntax.calls
        assert calls
        id_length = calls.id_length if calls.after_id else 0
        is_unfinished = False
        for head, name in self._heads.items():
            end = len(head := head.lstrip()) + id_length + len(self._marked(calls.after_id))
            if begun.startswith(head) and len(begun) >= end:
                self._begin_call(name, calls.notation, begun[len(head) :][:id_length])
                self._held = begun
                return self._enter(self._arguments, end - len(calls.after_head))
            is_unfinished = is_unfinished or head.startswith(begun[: len(head)])
        has_opened = calls.opener and begun.startswith(self._marked(calls.opener))
        if is_unfinished and (not self._at_end or has_opened or self.calls or self._syntax.must_call):
            return False
        if self.calls:
            return self._enter(self._astray, 1)
        self._emit("text", len(self._held) - len(begun) + 1)  # so that it is not taken for an opener again
        return self._enter(self._text)

    def _arguments(self) -> bool:
        used, written, done = self._reader.read(self._held, self._at_end)
        self._held = written + self._held[used:]
        self._emit("call", len(written))
        if not done:
            return False
        self.calls, self.unfinished_call = self.calls + 1, False
        return self._enter(self._tail)

    def _tail(self) -> bool:
        calls = self._syntax.calls
        assert calls
        tail, closing = self._marked(calls.tail), self._marked(calls.tail + calls.last)
        if closing.startswith(self._held):  # the answer may end here
            return False
        if calls.between is None or not self._held.startswith(tail):
            return self._enter(self._text, len(tail) * self._held.startswith(tail))
        self._held = self._held.removeprefix(tail)
        return self._expect_call(calls.between) if calls.last else self._enter(self._astray)

    def _astray(self) -> bool:
        """The grammar allows a few tokens here, and then only another call or the end."""
        calls = self._syntax.calls
        assert calls
        if (at := self._held.find(self._marked(calls.opener))) < 0:
            return False
        self._held = self._held[at:]
        return self._expect_call(calls.opener)
