"""Keeps one sequence in both a verifier's tokens and a draft model's, and predicts the verifier's next token.

The two are aligned by their text, as in SLEM (Timor et al., arXiv 2502.05202). The draft model runs ahead of
the *known* text, which is the verifier's history, until the verifier's next token is seen to have ended.

If the known text ends with `len(x`, the draft model may guess `)):` and then a line break with an indent. The
verifier's tokenizer cuts that text after the line break, so its next token is `)):` with the line break.

Every change touches only the end of the text, so its cost does not grow with the history.
"""

import codecs
from bisect import bisect_left, bisect_right
from collections import defaultdict
from itertools import accumulate

from inference.drafter.vocabularies import END_OF_TURN, Vocabularies
from protocol.messages import common_prefix_length

Guess = dict[int, float]  # The draft model's likeliest tokens for one position, with their probabilities.
_RETOKENISED = 2  # New text may merge with what is before it, so this many earlier tokens are cut anew too.
_MAX_GUESSES = 8  # A verifier's token is taken to have ended after this many of the draft's.


def _whole_characters(text: bytes) -> bytes:
    """Leaves out a last character that is incomplete."""
    _, used = codecs.utf_8_decode(text, "ignore", False)
    return text[:used]


class AlignedText:
    """One sequence's text, with its tokens for the draft model."""

    def __init__(self, vocabularies: Vocabularies, opening: list[int]) -> None:
        """`opening` is the settled start of the verifier's history, which must never change."""
        self._vocabularies = vocabularies
        frame, text = vocabularies.reframe(vocabularies.verifier_text(opening))
        self._text = bytearray(text)
        self._opening = len(opening)
        # These are the verifier's tokens from the opening's last on, and the offsets of their ends.
        self._history: list[int | None] = [opening[-1] if opening and text else None]
        self._history_ends = [len(text)]
        tokens, ends = vocabularies.draft_tokens(text)
        self.tokens = frame + tokens  # These are the draft model's.
        self._ends = [0] * len(frame) + ends
        self._guesses: list[Guess | None] = [None] * len(self.tokens)
        self._fixed = len(frame)  # So many tokens are never cut anew. They end at `_fixed_end`.
        self._fixed_end = 0
        self.unchanged = 0  # The caller sets this. It is then lowered to the first token that changes.

    @property
    def _known(self) -> int:
        return self._history_ends[-1]

    def _start_of(self, index: int) -> int:
        return self._ends[index - 1] if index > self._fixed else self._fixed_end

    def _first_beyond(self, offset: int) -> int:
        """Returns the index of the first token that ends after this offset."""
        return bisect_right(self._ends, offset, self._fixed)

    def _replace(self, index: int, tokens: list[int], ends: list[int]) -> None:
        """Replaces the tokens from `index` on. Those that stay the same keep their guesses and their KV."""
        same = index + common_prefix_length(self.tokens[index:], tokens)
        self.tokens[index:], self._ends[index:] = tokens, ends
        self._guesses[same:] = [None] * (len(self.tokens) - same)
        self.unchanged = min(self.unchanged, same)

    # Following the verifier.

    def can_follow(self, kept: int) -> bool:
        """Returns whether the history may be changed from this position on."""
        return kept >= self._opening and self._history_ends[kept - self._opening] >= self._fixed_end

    def follow(self, kept: int, tokens: list[int]) -> None:
        """Keeps `kept` tokens of the verifier's history, and appends these. Guesses that hold stay."""
        index = kept - self._opening
        offset = self._history_ends[index]
        pieces = [self._vocabularies.verifier_text([token]) for token in tokens]
        self._history[index + 1 :] = tokens
        self._history_ends[index:] = accumulate(map(len, pieces), initial=offset)
        added = b"".join(pieces)
        if self._text[offset : self._known] == added and all(
            self._guesses[self._first_beyond(self._known) :]
        ):
            return
        common = offset + common_prefix_length(self._text[offset : self._known], added)
        self._text[offset:] = added
        index = max(self._first_beyond(common) - _RETOKENISED, self._fixed)
        for _ in range(3):  # A character has at most three bytes after its first, and each is 10xxxxxx.
            start = self._start_of(index)
            if index > self._fixed and start < len(self._text) and self._text[start] >> 6 == 0b10:
                index -= 1
        start = self._start_of(index)
        self._replace(index, *self._vocabularies.draft_tokens(bytes(self._text[start:]), start))

    def settled(self, settled_history: int) -> int:
        """Returns how many of the draft's tokens will stay, if so many of the verifier's do."""
        offset = self._history_ends[max(settled_history - self._opening, 0)]
        return max(self._first_beyond(offset) - 2 * _RETOKENISED, self._fixed)

    def keep_last(self, count: int) -> None:
        """Drops all but the last tokens, for a history that the draft model's context can't hold."""
        dropped = len(self.tokens) - count
        start = self._vocabularies.translation.text_start
        self._fixed_end = self._start_of(dropped)
        self._fixed = len(start) + max(self._fixed - dropped, 0)
        self.tokens[:dropped] = start
        self._ends[:dropped] = [0] * len(start)
        self._guesses[:dropped] = [None] * len(start)
        self.unchanged = 0

    # Guessing.

    def _next_tokens(self, text: bytes) -> list[int]:
        return self._vocabularies.next_tokens(self._history[-1], text)

    def _guessed_tokens(self, end: int) -> list[int]:
        """Returns the verifier's tokens for the guesses up to `end`, even if they merge with known text."""
        text = bytes(self._text[self._known : end])
        return self._next_tokens(text) or self._vocabularies.next_tokens(None, text)

    def _ends_a_token(self, end: int) -> bool:
        """Returns whether the guessed text up to `end` shows where the verifier's next token ends."""
        text = bytes(self._text[self._known : end])
        return (
            END_OF_TURN in text or len(self._guessed_tokens(self._known + len(_whole_characters(text)))) > 1
        )

    def needs_a_guess(self) -> bool:
        guessed = len(self.tokens) - self._first_beyond(self._known)
        return bool(self.tokens) and guessed < _MAX_GUESSES and not self._ends_a_token(len(self._text))

    def open_ending(self) -> bytes:
        """Returns the last token's text, if the draft model might have written a longer token there."""
        if len(self.tokens) <= max(self._fixed, 1) or self._guesses[-1]:
            return b""
        spelling = self._vocabularies.spellings[self.tokens[-1]]
        can_grow = self._text.endswith(spelling) and self._vocabularies.can_grow(self.tokens[-1])
        return spelling if can_grow else b""

    def _choose(self, guess: Guess, start: int) -> int | None:
        """Returns the likeliest token for this offset, preferring one that can follow the known text."""
        spellings = self._vocabularies.spellings
        tokens = [token for token in sorted(guess, key=guess.__getitem__, reverse=True) if spellings[token]]
        for token in tokens if start <= self._known else ():
            beyond = spellings[token][self._known - start :]
            if not beyond or self._next_tokens(beyond):
                return token
        return tokens[0] if tokens else None

    def _put(self, index: int, token: int, guess: Guess) -> None:
        start = self._start_of(index)
        self._text[start:] = self._vocabularies.spellings[token]
        self._replace(index, [token], [len(self._text)])
        self._guesses[index] = guess

    def guess_ending(self, guess: Guess) -> bool:
        """Takes a guess among the tokens that begin with `open_ending`. Returns whether the ending grew.

        This is token healing. Without it, the model would be told that a token had ended where none does.
        """
        index, last = len(self.tokens) - 1, self.tokens[-1]
        guess = {last: min(guess.values(), default=1.0) / 2} | guess
        is_aligned = self._start_of(index) == len(self._text) - len(self._vocabularies.spellings[last])
        token = self._choose(guess, self._start_of(index)) if is_aligned else None
        if token is None or token == last:
            self._guesses[index] = guess
            return False
        self._put(index, token, guess)
        return True

    def guess_next(self, guess: Guess) -> bool:
        """Takes a guess at the token after the last. Returns whether it has any token with a text."""
        token = self._choose(guess, len(self._text))
        if token is None or self._start_of(len(self.tokens)) != len(self._text):
            return False
        self._put(len(self.tokens), token, guess)
        return True

    def next_token_weights(self) -> dict[int, float]:
        """Returns the verifier's likely next tokens, with weights in proportion to their probabilities.

        Each alternative in a guess ends a path, whose probability is its own times those of the tokens chosen
        before it. A token's weight is the sum over the paths whose text it begins.
        """
        weights: dict[int, float] = defaultdict(float)
        known, spellings = self._known, self._vocabularies.spellings
        reached, end = 1.0, known
        for index in range(bisect_left(self._ends, known, self._fixed), len(self.tokens)):
            guess, start = self._guesses[index], self._start_of(index)
            if not guess:
                continue
            written, guessed = bytes(self._text[start:known]), bytes(self._text[known:start])
            # The tokens that are too unlikely to be listed seldom continue the verifier's token.
            paths = [(guessed, 1 - sum(guess.values()))]
            paths += [
                (guessed + spellings[token][len(written) :], probability)
                for token, probability in guess.items()
                if token != self.tokens[index] and spellings[token].startswith(written)
            ]
            for text, probability in paths:
                if text and probability > 0 and (tokens := self._next_tokens(text)):
                    weights[tokens[0]] += reached * probability
            reached *= guess[self.tokens[index]]
            end = self._ends[index]
            if self._ends_a_token(end):
                break
        if tokens := self._guessed_tokens(end):
            weights[tokens[0]] += reached
        return weights
