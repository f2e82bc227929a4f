"""Splits an answer into reasoning, text and tool calls as it arrives, however it is cut into chunks.

Text that looks like the start of a call and turns out not to be one is emitted as text. Two things are
dropped: the start of a call that is cut short, and stray text that the model writes after a call.
"""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from deployments.api.schemas.body import Json
from deployments.api.tools.arguments import InputReader, partial_marker_start, reader_for
from deployments.api.tools.bare_calls import BareCall
from deployments.api.tools.content import ContentFilter
from deployments.api.tools.dialects import CallFormat, Notation, ReasoningFormat
from deployments.api.tools.markers import Markers
from deployments.api.tools.schema_tree import ObjectNode, OpaqueNode

BlockKind = Literal["reasoning", "text", "call"]


class Block(NamedTuple):
    """One stretch of reasoning or text, or one tool call."""

    kind: BlockKind
    number: int  # its index among the blocks of its answer
    name: str = ""
    call_id: str = ""
    is_custom: bool = False  # A custom tool's block holds the tool's input as text, and not JSON.


class Part(NamedTuple):
    """The next piece of a block's text, or of a call's arguments. A call's first part has no text."""

    block: Block
    text: str


@dataclass(frozen=True)
class OutputSyntax:
    """What the parser looks for in an answer."""

    reasoning: ReasoningFormat | None = None
    in_reasoning: bool = False  # whether the prompt has already opened the reasoning
    calls: CallFormat | None = None
    names: Sequence[str] = ()  # the tools that may be called
    calls_anywhere: bool = True  # If this is false, an answer is either calls or text, and never both.
    # Each tool's tree, if the notation can't be read without it.
    schema_trees: Mapping[str, ObjectNode | OpaqueNode] = field(default_factory=dict)
    # Each tool's schema, if a call that lacks its markers is to be recognised.
    schemas: Mapping[str, Json] = field(default_factory=dict)
    custom: frozenset[str] = frozenset()  # the tools that take free text
    must_call: bool = False


class OutputParser:
    """A state machine that parses one answer.

    Each state is a method. It consumes what it can of the buffer, and returns True if the state has changed,
    or False if it needs more text.
    """

    def __init__(self, syntax: OutputSyntax, markers: Markers, content: ContentFilter | None = None) -> None:
        self._content = content or ContentFilter()
        self._syntax = syntax
        self._markers = markers
        self._marked = markers.marked
        self._buffer = ""  # received, and not yet consumed
        self._at_end = False
        self._received = 0  # in characters
        self._parts: list[Part] = []
        self._block: Block | None = None
        self._reader = reader_for("json", None, markers)
        self._heads: dict[str, str] = {}  # each text that may open a call now, and the name of its tool
        self._bare = BareCall(syntax.schemas)
        self._state: Callable[[], bool] = self._maybe_bare_call
        if syntax.in_reasoning:
            self._state = self._in_reasoning
        elif syntax.reasoning:
            self._state = self._before_reasoning
        self._skips_space = syntax.in_reasoning
        self.reasoning_end = 0  # the offset at which the reasoning ends, so far
        self.calls = 0  # the number of complete calls
        self.unfinished_call = False

    def add(self, text: str, at_end: bool = False) -> list[Part]:
        """Parses more text, in which markers appear as their stand-ins, and returns the new parts."""
        self._buffer += text
        self._at_end = at_end
        self._received += len(text)
        while not self._content.filter.stopped and self._step():
            pass
        if at_end:
            self._show("text", self._content.flush())
        parts, self._parts = self._parts, []
        return parts

    @property
    def settled(self) -> int:
        """The number of characters of the model's text that have been emitted or dropped for good."""
        if self._content.filter.stopped or self._content.filter.held:
            return self._content.end
        return self._received - len(self._buffer)

    def _step(self) -> bool:
        if self._skips_space:
            self._buffer = self._buffer.lstrip()
            self._skips_space = not self._buffer
        return bool(self._buffer) and self._state()

    def _enter(self, state: Callable[[], bool], skipping: int = 0) -> bool:
        """Moves to another state, and drops the first `skipping` characters of the buffer."""
        self._state = state
        self._buffer = self._buffer[skipping:]
        return True

    def _open_block(self, kind: BlockKind, name: str = "", written_id: str = "") -> Block:
        """Starts a block. A call id that the model wrote is kept inside ours, for the next prompt."""
        call_id = "_".join(filter(None, ["call", uuid.uuid4().hex[:24], written_id])) if name else ""
        number = self._block.number + 1 if self._block else 0
        self._block = Block(kind, number, name, call_id, name in self._syntax.custom)
        return self._block

    def _emit(self, kind: BlockKind, length: int) -> None:
        """Consumes `length` characters of the buffer as text of the given kind."""
        start = self._received - len(self._buffer)
        text, self._buffer = self._buffer[:length], self._buffer[length:]
        self._show(kind, self._content.add(start, text) if kind == "text" else text)

    def _show(self, kind: BlockKind, marked: str) -> None:
        """Appends text to the open block, or to a new block if the open one is of another kind."""
        if text := self._markers.shown(marked):
            block = self._block if self._block and self._block.kind == kind else self._open_block(kind)
            self._parts.append(Part(block, text))

    def _emit_up_to(self, kind: BlockKind, marker: str) -> bool:
        """Emits the text before a marker, and returns whether the marker has arrived.

        If it has, the buffer then starts with the marker, after any white space.
        """
        index = self._buffer.find(marker)
        if index >= 0:
            self._emit(kind, len(self._buffer[:index].rstrip()))
        elif self._at_end:
            self._emit(kind, len(self._buffer))
        else:
            self._emit(kind, len(self._buffer[: partial_marker_start(self._buffer, marker)].rstrip()))
        return index >= 0

    def _before_reasoning(self) -> bool:
        assert self._syntax.reasoning
        opener = self._marked(self._syntax.reasoning.opener)
        text = self._buffer.lstrip()
        if text.startswith(opener):
            self._skips_space = True
            return self._enter(self._in_reasoning, self._buffer.index(opener) + len(opener))
        if opener.startswith(text) and not self._at_end:  # The opener may be incomplete.
            return False
        return self._enter(self._maybe_bare_call)

    def _in_reasoning(self) -> bool:
        assert self._syntax.reasoning
        closer = self._marked(self._syntax.reasoning.closer)
        self.reasoning_end = self._received
        call_format = self._syntax.calls
        if call_format and call_format.ends_reasoning and self._syntax.names:
            before, opener, _ = self._buffer.partition(self._marked(call_format.opener))
            if opener and closer not in before:
                self._emit_up_to("reasoning", opener)
                self.reasoning_end -= len(self._buffer)
                return self._enter(self._answer_start)
        if not self._emit_up_to("reasoning", closer):
            return False
        self._enter(self._maybe_bare_call, self._buffer.index(closer) + len(closer))
        self.reasoning_end = self._received - len(self._buffer)
        self._skips_space = True
        return True

    def _expect_call(self, *starts: str) -> bool:
        """Moves to the state that reads a call's head, which must follow one of `starts`."""
        call_format = self._syntax.calls
        assert call_format
        self._heads = {
            self._marked(start + call_format.head_for(name) + call_format.after_head): name
            for start in starts
            for name in self._syntax.names
        }
        return self._enter(self._in_call_head)

    def _maybe_bare_call(self) -> bool:
        """Holds the answer back for as long as all of it may be one call that lacks its markers."""
        if not (self._syntax.schemas and self._bare.is_possible(self._buffer)):
            return self._enter(self._answer_start)
        if not self._at_end:
            return False
        if call := self._bare.parse(self._buffer):
            name, self._buffer = call
            self._begin_call(name, "json")
            return self._enter(self._in_arguments)
        return self._enter(self._answer_start)

    def _answer_start(self) -> bool:
        """Expects a call at once if calls can come only at the start of the answer, and text otherwise."""
        call_format = self._syntax.calls
        if call_format and not (call_format.opener and self._syntax.calls_anywhere):
            return self._expect_call(
                call_format.opener + call_format.first,
                call_format.optional_start + call_format.opener + call_format.first,
            )
        return self._enter(self._in_text)

    def _in_text(self) -> bool:
        call_format = self._syntax.calls
        if not (call_format and call_format.opener and self._syntax.calls_anywhere):
            self._emit("text", len(self._buffer))
            return False
        if not self._emit_up_to("text", self._marked(call_format.opener)):
            return False
        return self._expect_call(call_format.opener + call_format.first)

    def _begin_call(self, name: str, notation: Notation, written_id: str = "") -> None:
        self._show("text", self._content.flush())
        block = self._open_block("call", name, written_id)
        self._parts.append(Part(block, ""))
        reader = reader_for(notation, self._syntax.schema_trees.get(name), self._markers)
        self._reader = InputReader(reader) if block.is_custom else reader
        self.unfinished_call = True

    def _in_call_head(self) -> bool:
        """Reads a call up to its arguments, to find which tool it names."""
        text = self._buffer.lstrip()
        call_format = self._syntax.calls
        assert call_format
        id_length = call_format.id_length if call_format.after_id else 0
        is_unfinished = False
        for head, name in self._heads.items():
            head = head.lstrip()
            end = len(head) + id_length + len(self._marked(call_format.after_id))
            if text.startswith(head) and len(text) >= end:
                self._begin_call(name, call_format.notation, text[len(head) :][:id_length])
                self._buffer = text
                return self._enter(self._in_arguments, end - len(call_format.after_head))
            is_unfinished = is_unfinished or head.startswith(text[: len(head)])
        has_opened = call_format.opener and text.startswith(self._marked(call_format.opener))
        if is_unfinished and (not self._at_end or has_opened or self.calls or self._syntax.must_call):
            return False
        if self.calls:
            return self._enter(self._after_call, 1)
        # The text is not a call. Its first character is emitted, so that it is not taken for an opener again.
        self._emit("text", len(self._buffer) - len(text) + 1)
        return self._enter(self._in_text)

    def _in_arguments(self) -> bool:
        used, written, done = self._reader.read(self._buffer, self._at_end)
        self._buffer = written + self._buffer[used:]
        self._emit("call", len(written))
        if not done:
            return False
        self.calls += 1
        self.unfinished_call = False
        return self._enter(self._in_call_tail)

    def _in_call_tail(self) -> bool:
        call_format = self._syntax.calls
        assert call_format
        tail = self._marked(call_format.tail)
        closing = self._marked(call_format.tail + call_format.last)
        if closing.startswith(self._buffer):  # The answer may end here.
            return False
        has_tail = self._buffer.startswith(tail)
        self._buffer = self._buffer.removeprefix(tail)
        if call_format.between is None or not has_tail:
            return self._enter(self._in_text)
        return self._expect_call(call_format.between) if call_format.last else self._enter(self._after_call)

    def _after_call(self) -> bool:
        """Skips stray text. The grammar allows a few tokens here, and then only another call or the end."""
        call_format = self._syntax.calls
        assert call_format
        index = self._buffer.find(self._marked(call_format.opener))
        if index < 0:
            return False
        self._buffer = self._buffer[index:]
        return self._expect_call(call_format.opener)
