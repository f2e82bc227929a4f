"""The turns that the contestants take, which keep their answers so that the texts can be compared."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from benchmarks.contest import Run
from benchmarks.servers import Server
from benchmarks.workload import Body
from cluster.load_generator import Sample

Score = Callable[[Sequence[Sample]], Run]
_TEMPLATE_TOKENS = 64  # Even a fresh prompt may find the start of the chat template in the prefix cache.


def first_token(samples: Sequence[Sample]) -> Run:
    """Counts the requests, and the time until each one's first token."""
    return Run(len(samples), sum(sample.chunks_at[0] - sample.sent_at for sample in samples))


def decoding(samples: Sequence[Sample]) -> Run:
    """Counts the tokens after each answer's first, and the time that they took."""
    tokens = sum(sample.tokens - 1 for sample in samples)
    return Run(tokens, sum(sample.ended_at - sample.chunks_at[0] for sample in samples))


@dataclass
class Turn:
    """A load that remembers each server's answers."""

    bodies: list[Body]
    score: Score
    clients: int = 1
    cached_tokens: int = 0  # About this many tokens of each prompt must come from the prefix cache.
    samples: dict[str, list[Sample]] = field(default_factory=dict)  # by the server's URL

    def __call__(self, server: Server) -> Run:
        self.samples[server.url] = server.samples(self.bodies, self.clients)
        return self.score(self.samples[server.url])


def check_answers(turns: Iterable[Turn], server: Server, baseline: Server) -> None:
    """Raises RuntimeError unless the server wrote the baseline's text, with the expected prefix cached."""
    for turn in turns:
        for ours, theirs in zip(turn.samples[server.url], turn.samples[baseline.url], strict=True):
            if ours.text != theirs.text:
                raise RuntimeError(f"The text is {ours.text!r}, but the baseline's is {theirs.text!r}.")
            cached = ours.usage["prompt_tokens_details"]["cached_tokens"]
            if abs(cached - turn.cached_tokens) > _TEMPLATE_TOKENS:
                raise RuntimeError(f"{cached} tokens of a prompt were cached, not {turn.cached_tokens}.")
