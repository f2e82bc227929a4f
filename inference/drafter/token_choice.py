"""Chooses each draft's next token: a copied suggestion or the model's choice, whichever is trusted more."""

from typing import Any

import numpy as np

from inference.drafter.candidates import Candidates, candidates
from inference.drafter.confidence import confidence, track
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
from inference.kernels.compiling import Array, kernel
from inference.kernels.primitives import borrowed
from inference.sampler.metadata import NO_TOKEN, allows
from inference.sampler.top_k import maximum
from protocol.messages import DraftSource

# Suggested tokens are added without a pass, so the model's KV falls behind. Beyond this lag the model catches
# up in one pass, which costs far less than a pass for each token.
MAX_MODEL_LAG = 24
_MIN_MODEL_GAIN = 0.05  # A pass is worthwhile only if it raises the confidence in a token by more than this.


@kernel
def _best_suggestion(memory: Memory, draft: Any, masks: Array) -> Suggestion:
    """Returns the suggestion with the highest confidence, among those that the grammar allows."""
    best = no_suggestion()
    best_confidence = 0.0
    row = memory.rows[draft.row]
    history = memory.token_ids[draft.row]
    for offered in suggestions(memory.lookup, memory.recall, draft.row, row, history):
        if offered.token != NO_TOKEN and (draft.mask == NO_MASK or allows(masks[draft.mask], offered.token)):
            offered_confidence = confidence(memory.calibrator, without_model(offered, draft.decoding))
            if offered_confidence > best_confidence:
                best, best_confidence = offered, offered_confidence
    return best  # type: ignore[no-any-return]


@kernel
def _add_free_token(memory: Memory, drafts: Drafts, index: int, suggestion: Suggestion) -> bool:
    """Adds the token that the grammar forces, or else the suggested one. Returns whether it added a token.

    It declines a suggestion where the model would do better, even if the model has no passes left in this
    call. The model can draft this position in the next call, and a weaker token would stand in its way.
    """
    draft = drafts.states[index]
    calibrator = memory.calibrator
    if draft.forced_token != NO_TOKEN:
        # A forced token has full confidence, but it is still a draft token that the verifier checks.
        append(memory, drafts, index, draft.forced_token, 1.0, DraftSource.GRAMMAR.value)
        return True
    if suggestion.token == NO_TOKEN or draft.rejection_sampled:
        return False
    proposal = without_model(suggestion, draft.decoding)
    unaided = confidence(calibrator, proposal)
    aided = confidence(calibrator, with_model(suggestion.token, suggestion, draft.decoding))
    if draft.quota and aided > unaided + _MIN_MODEL_GAIN:
        return False
    track(calibrator, draft.row, memory.rows[draft.row].length, proposal)
    append(memory, drafts, index, suggestion.token, unaided, source_of(suggestion))
    return True


@kernel
def add_free_tokens(memory: Memory, drafts: Drafts, masks: Array, copy: bool) -> tuple[bool, float]:
    """Extends each draft with tokens that need no pass of the model, for as long as it can.

    Returns whether some draft is waiting for its next grammar mask, and the value of a pass. That value is
    the sum of survival − `token_threshold` over the drafts that need the model, or −infinity if none does.
    """
    memory, drafts, masks = borrowed((memory, drafts, masks))
    needs_masks = False
    pass_value = -np.inf
    for index, draft in enumerate(drafts.states):
        row = memory.rows[draft.row]
        while draft.state == COPYING and (draft.mask == NO_MASK or draft.size_at_mask == draft.size):
            suggestion = _best_suggestion(memory, draft, masks) if copy and draft.length else no_suggestion()
            draft.suggested_token, draft.suggested_prior, draft.suggested_kind = suggestion
            # A length of 0 asks only that the model catch up on the history, which takes a pass too.
            may_use_model = draft.quota > 0 and draft.size < max(draft.length, 1)
            far_behind = may_use_model and row.length - row.computed > MAX_MODEL_LAG
            if not draft.length or far_behind or not _add_free_token(memory, drafts, index, suggestion):
                draft.state = NEEDS_MODEL if may_use_model else DONE
        needs_masks |= draft.state == COPYING
        if draft.state == NEEDS_MODEL:
            # A draft's first token is always made, and so is every token under rejection sampling.
            is_optional = draft.size > 0 and not draft.rejection_sampled
            value = draft.survival - drafts.token_threshold if is_optional else np.inf
            pass_value = max(pass_value, 0.0) + value
    return needs_masks, pass_value


@kernel
def _add_with_model(
    memory: Memory, drafts: Drafts, index: int, model: Candidates, suggestion: Suggestion
) -> None:
    """Appends the model's token or the suggested one, and offers the other candidates as forks."""
    draft = drafts.states[index]
    calibrator = memory.calibrator
    position = memory.rows[draft.row].length
    has_suggestion = suggestion.token != NO_TOKEN
    from_model, copied = first_choices(model, suggestion, draft.decoding)
    takes_copy = has_suggestion and confidence(calibrator, copied) > confidence(calibrator, from_model)
    chosen, other = (copied, from_model) if takes_copy else (from_model, copied)
    track(calibrator, draft.row, position, chosen)
    if draft.rejection_sampled:
        # Rejection sampling tests only the token that was sent, so no other candidate is tracked or forked.
        drafts.support_sizes[index, draft.size] = 0 if takes_copy else len(model.support)
        for entry in range(len(model.support)):
            drafts.supports[index, draft.size, entry] = model.support[entry]
    else:
        if has_suggestion:
            track(calibrator, draft.row, position, other)
            if other.token != chosen.token:
                add_fork(drafts, index, other.token, confidence(calibrator, other))
            # These two teach the drafter whether the pass was needed.
            track(calibrator, draft.row, position, without_model(suggestion, draft.decoding))
            track(calibrator, draft.row, position, with_model(chosen.token, suggestion, draft.decoding))
        for rank in range(1, len(model.tokens)):
            if model.tokens[rank] != suggestion.token:
                proposal = runner_up(model, rank, suggestion, draft.decoding)
                track(calibrator, draft.row, position, proposal)
                add_fork(drafts, index, proposal.token, confidence(calibrator, proposal))
    source = DraftSource.MODEL.value if chosen.token == from_model.token else source_of(suggestion)
    append(memory, drafts, index, chosen.token, confidence(calibrator, chosen), source)


@kernel
def add_model_tokens(
    memory: Memory, drafts: Drafts, sampling_rows: Array, logits: Array, tokens: Array
) -> None:
    """Adds one token to the draft of each sampling row, after a pass of the model.

    `tokens` gives the token of each logit. It has a row for each row of logits, or one row for them all.
    """
    memory, drafts = borrowed((memory, drafts))
    for row, sampling_row in enumerate(sampling_rows):
        draft = drafts.states[sampling_row.sequence_index]
        row_tokens = tokens[min(row, len(tokens) - 1)]
        row_logits = logits[row, : len(row_tokens)]
        if not np.isfinite(maximum(row_logits)):
            # For example, a pruned vocabulary may have no token that the grammar allows.
            draft.state = DONE
            continue
        suggestion = Suggestion(draft.suggested_token, draft.suggested_prior, draft.suggested_kind)
        # A fork is reached only if the draft so far is accepted, so none can pay below the threshold.
        may_fork = draft.survival > drafts.fork_threshold
        count = 1 + RUNNERS_UP * int(may_fork)
        model = candidates(
            row_logits, row_tokens, sampling_row, draft.rejection_sampled, suggestion.token, count
        )
        _add_with_model(memory, drafts, sampling_row.sequence_index, model, suggestion)
