"""`Sequence` as programs written for 0.1 see it: one flat list of fields. Tandem itself uses none of them."""

from operator import attrgetter
from typing import Any

from policies.state.sequence import AcceptanceRecord, Mirror, PendingDraft, Progress, SpeculationPlan
from protocol import Fork, Request


def _field_of(part: str, name: str) -> Any:
    return property(
        attrgetter(f"{part}.{name}"), lambda self, value: setattr(getattr(self, part), name, value)
    )


class FlatSequence:
    __slots__ = ("chosen_forks",)
    chosen_forks: list[Fork]

    def __init__(
        self: Any,
        request: Request,
        tokens: list[int],
        limit: int,
        guess: list[int] | None = None,
        chances: list[float] | None = None,
        supports: list[bytes] | None = None,
        forks: list[tuple[Fork, ...]] | None = None,
        chosen_forks: list[Fork] | None = None,
        at_draft: Mirror | None = None,
        at_verify: Mirror | None = None,
        verifying: int | None = None,
        asked: int = 0,
        benched_until: float = 0.0,
        length: int = 0,
        confident: bool = False,
        probe: bool = False,
        hits: float = 0.0,
        trials: float = 0.0,
        crashes: int = 0,
        served_at: float = 0.0,
    ) -> None:
        self.request, self.tokens, self.limit = request, tokens, limit
        self.draft = PendingDraft(guess or [], chances or [], supports or [], forks or [], confident, asked)
        self.at_draft, self.at_verify = at_draft or Mirror(), at_verify or Mirror()
        self.progress = Progress(verifying, served_at, benched_until, crashes)
        self.plan, self.record = SpeculationPlan(length, probe), AcceptanceRecord(hits, trials)
        self.chosen_forks = chosen_forks or []

    guess = _field_of("draft", "tokens")
    chances = _field_of("draft", "confidences")
    supports = _field_of("draft", "distributions")
    forks = _field_of("draft", "forks")
    confident = _field_of("draft", "self_assessed")
    asked = _field_of("draft", "requested_at")
    verifying = _field_of("progress", "verifying")
    served_at = _field_of("progress", "served_at")
    benched_until = _field_of("progress", "drafts_resume_at")
    crashes = _field_of("progress", "crashes")
    length = _field_of("plan", "length")
    probe = _field_of("plan", "probing")
    hits = _field_of("record", "accepted")
    trials = _field_of("record", "tested")

    def drop_guesses(self: Any, count: int) -> None:
        self.draft.drop(count)

    def take_chosen_forks(self: Any) -> list[Fork]:
        """A policy may leave forks here, in place of returning them with its picks."""
        forks, self.chosen_forks = self.chosen_forks, []
        return list(forks)
