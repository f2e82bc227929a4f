"""Each draft's next token: a cheap source's suggestion or the model's choice, whichever is trusted more."""

from typing import Any

import numpy as np

from inference.drafter.candidates import Candidates, candidates
from inference.drafter.confidence import confidence, put_to_the_test
from inference.drafter.draft import (
    COPYING,
    DONE,
    NEEDS_MODEL,
    NO_MASK,
    RUNNERS_UP,
    Drafts,
    Memory,
    add_fork,
    append,
)
from inference.drafter.proposals import first_choices, runner_up, with_model, without_model
from inference.drafter.sources import Suggestion, no_suggestion, source_of, suggestions
from inference.kernels.compiling import Array, inner_kernel, kernel
from inference.kernels.primitives import borrowed
from inference.sampler.metadata import NO_TOKEN, allows
from inference.sampler.top_k import peak
from protocol.messages import DraftSource

# Suggested tokens are added with no pass, so the model falls behind. Beyond this lag it catches up, in one
# pass that costs far less than a pass for each token.
MAX_MODEL_LAG = 24
_MODEL_EDGE = 0.05  # what the model must add to a suggestion's confidence to be worth its pass


@inner_kernel
def _best_suggestion(memory: Memory, draft: Any, masks: Array) -> Suggestion:
    best, surest = no_suggestion(), 0.0
    row, history = memory.rows[draft.row], memory.text[draft.row]
    for offered in suggestions(memory.lookup, memory.recall, draft.row, row, history):
        if offered.token != NO_TOKEN and (draft.mask == NO_MASK or allows(masks[draft.mask], offered.token)):
            sure = confidence(memory.calibrator, without_model(offered, draft.decoding))
            if sure > surest:
                best, surest = offered, sure
    return best  # type: ignore[no-any-return]


@inner_kernel
def _add_free_token(memory: Memory, drafts: Drafts, at: int, suggestion: Suggestion) -> bool:
    """A forced token or the suggested one, unless the model would do better. Says whether it added one.

    That also holds once the model has had its passes. It can draft this position in the next call, and a
    weaker token here would stand in its way.
    """
    draft, calibrator = drafts.each[at], memory.calibrator
    if draft.forced != NO_TOKEN:  # as sure as can be. It is still a draft: the verifier decides
        append(memory, drafts, at, draft.forced, 1.0, DraftSource.GRAMMAR.value)
        return True
    if suggestion.token == NO_TOKEN or draft.drawn:
        return False
    proposal = without_model(suggestion, draft.decoding)
    unaided = confidence(calibrator, proposal)
    aided = confidence(calibrator, with_model(suggestion.token, suggestion, draft.decoding))
    if draft.quota and aided > unaided + _MODEL_EDGE:
        return False
    put_to_the_test(calibrator, draft.row, memory.rows[draft.row].length, proposal)
    append(memory, drafts, at, suggestion.token, unaided, source_of(suggestion))
    return True


@kernel
def add_free_tokens(memory: Memory, drafts: Drafts, masks: Array, copy: bool) -> tuple[bool, float]:
    """Those that need no pass of the model. Returns whether some draft waits for its grammar's next mask,
    and what a pass is worth: by how much the drafts that need it exceed their floor, between them.
    """
    memory, drafts, masks = borrowed((memory, drafts, masks))
    unguided, worth = False, -np.inf
    for at, draft in enumerate(drafts.each):
        row = memory.rows[draft.row]
        while draft.state == COPYING and (draft.mask == NO_MASK or draft.guided_at == draft.size):
            suggestion = _best_suggestion(memory, draft, masks) if copy and draft.length else no_suggestion()
            draft.suggested, draft.suggested_prior, draft.suggested_kind = suggestion
            # Also to catch up, which is all that a length of 0 asks for.
            may_use_model = draft.quota > 0 and draft.size < max(draft.length, 1)
            far_behind = may_use_model and row.length - row.computed > MAX_MODEL_LAG
            if not draft.length or far_behind or not _add_free_token(memory, drafts, at, suggestion):
                draft.state = NEEDS_MODEL if may_use_model else DONE
        unguided |= draft.state == COPYING
        if draft.state == NEEDS_MODEL:  # a first token, or a drawn draft, is always made
            worth = max(worth, 0.0) + (
                draft.survival - drafts.floor if draft.size and not draft.drawn else np.inf
            )
    return unguided, worth


@inner_kernel
def _add_with_model(
    memory: Memory, drafts: Drafts, at: int, model: Candidates, suggestion: Suggestion
) -> None:
    draft, calibrator = drafts.each[at], memory.calibrator
    position, suggested = memory.rows[draft.row].length, suggestion.token != NO_TOKEN
    own, copied = first_choices(model, suggestion, draft.decoding)
    copies = suggested and confidence(calibrator, copied) > confidence(calibrator, own)
    chosen, other = (copied, own) if copies else (own, copied)
    put_to_the_test(calibrator, draft.row, position, chosen)
    if draft.drawn:  # the verifier's draw tests only the token that it is sent
        drafts.support_sizes[at, draft.size] = 0 if copies else len(model.support)
        for entry in range(len(model.support)):
            drafts.supports[at, draft.size, entry] = model.support[entry]
    else:
        if suggested:
            put_to_the_test(calibrator, draft.row, position, other)
            if other.token != chosen.token:
                add_fork(drafts, at, other.token, confidence(calibrator, other))
            # So as to learn whether the pass was needed.
            put_to_the_test(calibrator, draft.row, position, without_model(suggestion, draft.decoding))
            put_to_the_test(
                calibrator, draft.row, position, with_model(chosen.token, suggestion, draft.decoding)
            )
        for rank in range(1, len(model.tokens)):
            if model.tokens[rank] != suggestion.token:
                proposal = runner_up(model, rank, suggestion, draft.decoding)
                put_to_the_test(calibrator, draft.row, position, proposal)
                add_fork(drafts, at, proposal.token, confidence(calibrator, proposal))
    source = DraftSource.MODEL.value if chosen.token == own.token else source_of(suggestion)
    append(memory, drafts, at, chosen.token, confidence(calibrator, chosen), source)


@kernel
def add_model_tokens(memory: Memory, drafts: Drafts, questions: Array, logits: Array, tokens: Array) -> None:
    """A token for each question's draft. `tokens` has a line for each row of logits, or one for them all."""
    memory, drafts = borrowed((memory, drafts))
    for line, question in enumerate(questions):
        draft, own_tokens = drafts.each[question.feed], tokens[min(line, len(tokens) - 1)]
        own = np.ascontiguousarray(logits[line])[: len(own_tokens)]
        if not np.isfinite(peak(own)):  # such as a cut head with no token that the grammar allows
            draft.state = DONE
            continue
        suggestion = Suggestion(draft.suggested, draft.suggested_prior, draft.suggested_kind)
        # A fork is reached only if the draft holds so far, so below the floor none can pay.
        count = 1 + RUNNERS_UP * (draft.survival > drafts.fork_floor)
        model = candidates(own, own_tokens, question, draft.drawn, suggestion.token, count)
        _add_with_model(memory, drafts, question.feed, model, suggestion)
