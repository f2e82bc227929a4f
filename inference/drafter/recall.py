"""Drafts from earlier answers, which agents and editors repeat (SuffixDecoding, arXiv 2411.04975).

The paper keeps a suffix tree. Here each run of three tokens lists the latest places where it ended, and
longer matches are checked there. That costs one dictionary entry a token, and forgetting is as simple.
"""

from collections import Counter, deque
from typing import NamedTuple

from inference.drafter.sources import Suggestion

CAPACITY = 2**17  # tokens of answers, which take about 40 MB
_KEY_TOKENS = 3
_PRIORS = {
    32: 0.95,
    16: 0.9,
    8: 0.75,
    5: 0.55,
    _KEY_TOKENS: 0.35,
}  # by the length of the match, longest first
_LEAD_IN = max(_PRIORS)  # tokens of the prompt that are kept, to tell how answers to it begin
_PLACES = 8  # kept for each key


class _Answer(NamedTuple):
    scope: bytes
    text: str
    start: int  # where it begins, after its lead-in

    def entries(self) -> list[tuple[tuple[bytes, str], int]]:
        """Each key, with the position of the token that followed each."""
        positions = range(max(self.start, _KEY_TOKENS), len(self.text))
        return [((self.scope, self.text[at - _KEY_TOKENS : at]), at) for at in positions]


class Recall:
    """Texts have one character a token. Only histories of the same `scope` find an answer."""

    def __init__(self, capacity: int = CAPACITY) -> None:
        self._room = self._capacity = capacity
        self._answers: deque[_Answer] = deque()
        self._places: dict[tuple[bytes, str], tuple[tuple[str, int], ...]] = {}  # the latest first

    def remember(self, history: str, prompt_length: int, scope: bytes = b"") -> None:
        start = min(prompt_length, _LEAD_IN)
        answer = _Answer(scope, history[prompt_length - start :][: self._capacity], start)
        if len(answer.text) <= start:
            return
        self._room -= len(answer.text)
        while self._room < 0:
            self._forget(self._answers.popleft())
        self._answers.append(answer)
        for key, position in answer.entries():
            self._places[key] = ((answer.text, position), *self._places.get(key, ())[: _PLACES - 1])

    def _forget(self, answer: _Answer) -> None:
        self._room += len(answer.text)
        for key, _ in answer.entries():
            others = tuple(place for place in self._places.pop(key, ()) if place[0] is not answer.text)
            if others:
                self._places[key] = others

    def suggest(self, history: str, scope: bytes = b"") -> Suggestion | None:
        """What most often followed the longest matches."""
        places = self._places.get((scope, history[-_KEY_TOKENS:]), ())
        for size, prior in _PRIORS.items() if places else ():
            ending = history[-size:]
            following = [text[at] for text, at in places if text.endswith(ending, 0, at)]
            if following and len(ending) == size:
                ((token, votes),) = Counter(following).most_common(1)
                kind = ("recall", size, votes > 1, votes == len(following))
                return Suggestion(ord(token), prior * votes / len(following), kind)
        return None
