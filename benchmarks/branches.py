"""What drafting from corrections promises: python -m benchmarks.branches VERIFY DRAFT [--spec-bench FILE]

It records the verifier's greedy answers, the draft model's best tokens at each of their positions, and what
both models' passes cost on one core. Then it replays one client on a simulated clock, with a drafter that
works ahead on its own draft only, and with one that also does so from the likeliest corrections (Saguaro,
arXiv 2603.03251). Each gets the best of a grid of settings. Nothing is copied from the history.
"""

import argparse
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from benchmarks.loads import CODE_TOKENS, PROSE_TOKENS, code_prompts, prose_prompts
from benchmarks.workload import print_table
from inference.engines.interface import BLOCK, Chunk, Engine
from inference.engines.profiling import calibrate
from inference.loading import load_drafter, load_verifier
from inference.models.sources.resolve import small_files
from inference.models.tokenizer import load_tokenizer
from inference.pair import check_pair
from inference.spec import StageSpec
from policies.costs.pass_cost import PassCost

_CHOICES, _LONGEST, _ROUND_TRIP_S, _PROMPTS = 4, 8, 0.005, 6


class Recording(NamedTuple):
    ranks: list[int]  # at each position, which of the draft model's choices is right; _CHOICES if none
    beliefs: list[list[float]]  # its probability for each of them


@dataclass(frozen=True)
class Setting:
    floor: float  # a draft ends once its survival is below this
    awaited: int  # the verifier waits for a draft of up to this length, if it has none
    forks: int
    branches: int = 0


def _logits(engine: Engine, tokens: list[int], start: int, outputs: int) -> np.ndarray:
    return engine.forward([Chunk(tokens[start:], start, list(range(len(tokens) // BLOCK + 1)), outputs)])


def record(verify: Engine, draft: Engine, prompt: list[int], most: int, ends: tuple[int, ...]) -> Recording:
    tokens, computed = list(prompt), 0
    while len(tokens) < len(prompt) + most and (not computed or tokens[-1] not in ends):
        token, computed = int(_logits(verify, tokens, computed, 1).argmax()), len(tokens)
        tokens.append(token)
    answer = tokens[len(prompt) :]
    probabilities = softmax(_logits(draft, tokens[:-1], 0, len(answer)), axis=1)
    choices = np.argsort(-probabilities, axis=1)[:, :_CHOICES]
    ranks = [[*own, right].index(right) for own, right in zip(choices.tolist(), answer, strict=True)]
    return Recording(ranks, np.take_along_axis(probabilities, choices, 1).tolist())


def _length(beliefs: list[list[float]], most: int, floor: float) -> int:
    survivals = np.cumprod([1.0, *(own[0] for own in beliefs[:most])])
    return int((survivals[:-1] >= floor).sum())


def _likeliest_corrections(beliefs: list[list[float]], count: int) -> list[tuple[int, int]]:
    """Each as a depth, and a rank among the draft model's choices there."""
    reached = np.cumprod([1.0, *(own[0] for own in beliefs)])
    places = product(range(len(beliefs)), range(1, _CHOICES))
    return sorted(places, key=lambda place: -reached[place[0]] * beliefs[place[0]][place[1]])[:count]


def replay(recording: Recording, setting: Setting, draft_s: list[float], verify_s: list[float]) -> float:
    """The seconds that the answer takes. The costs are by rows."""
    seconds, at, ready = 0.0, 0, 0
    while at < len(recording.ranks):
        ranks, beliefs = [*recording.ranks[at:], 0, 0], recording.beliefs[at:]
        length = _length(beliefs, ready or setting.awaited, setting.floor)
        if length and not ready:
            seconds += _ROUND_TRIP_S + length * draft_s[1]
        forks = _likeliest_corrections(beliefs[:length], setting.forks)
        branches = _likeliest_corrections(beliefs[: length + 1], setting.branches)
        pass_s = verify_s[1 + length + len(forks)]
        passes_ahead = round((pass_s - _ROUND_TRIP_S) / draft_s[1 + len(branches)])
        seconds += max(pass_s, _ROUND_TRIP_S + passes_ahead * draft_s[1 + len(branches)])

        accepted = next((depth for depth in range(length) if ranks[depth]), length)
        verdict = accepted, ranks[accepted]
        # At the end of the draft, the first pass ahead goes on finding the verifier's own token.
        is_foreseen = not ranks[accepted] or verdict in branches
        ready = (passes_ahead - (accepted == length)) * is_foreseen
        if verdict in forks:  # the verifier has the token after it too
            accepted += 1
            ready = 0 if ranks[accepted] else ready - 1
        at, ready = at + accepted + 1, min(max(ready, 0), _LONGEST)
    return seconds


def _best(recordings: list[Recording], settings: list[Setting], *costs: list[float]) -> tuple[float, Setting]:
    """Tokens/s, and the setting that gave them."""
    tokens = sum(len(recording.ranks) for recording in recordings)
    speeds = {own: tokens / sum(replay(each, own, *costs) for each in recordings) for own in settings}
    return max(speeds.values()), max(speeds, key=speeds.__getitem__)


def _seconds_by_rows(engine: Engine, width: int) -> list[float]:
    rows = np.arange(2 * _LONGEST + 1)
    return PassCost.calibrated(calibrate(engine, 4, width)).of(rows, rows, 0, 0).tolist()


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("verify")
    arguments.add_argument("draft")
    arguments.add_argument("--spec-bench", type=Path, help="its question.jsonl; otherwise built-in prose")
    given = arguments.parse_args()
    pair = check_pair(StageSpec(given.draft), StageSpec(given.verify))
    tokenizer = load_tokenizer(given.verify, small_files(given.verify))
    draft, verify = load_drafter(pair.draft).runner.engine, load_verifier(pair.verify).runner.engine
    costs = [_seconds_by_rows(engine, pair.draft.width) for engine in (draft, verify)]
    for name, seconds in zip(("draft", "verify"), costs, strict=True):
        print(f"A {name} pass of 1 to 8 rows, ms:", *(f"{1000 * each:.1f}" for each in seconds[1:9]))
    draft.head_panels, verify.threads = None, 2

    unbranched = [Setting(*each) for each in product((0.1, 0.25, 0.4, 0.6), (0, 1, 2, 3, 5, 8), range(4))]
    branched = [replace(setting, branches=count) for setting in unbranched for count in (1, 2, 3, 5)]
    rows = []
    for name, prompts, most in (
        ("code", code_prompts(), CODE_TOKENS),
        ("prose", prose_prompts(given.spec_bench), PROSE_TOKENS),
    ):
        chats = [[{"role": "user", "content": prompt}] for prompt in prompts[:_PROMPTS]]
        encoded = tokenizer.apply_chat_template(chats, add_generation_prompt=True)["input_ids"]
        recordings = [record(verify, draft, prompt, most, pair.end_tokens) for prompt in encoded]
        (without, _), (with_them, setting) = (
            _best(recordings, grid, *costs) for grid in (unbranched, branched)
        )
        rows.append([name, f"{without:.1f}", f"{with_them:.1f}", f"{with_them / without:.2f}", setting])
    print_table(["load", "ahead only, tokens/s", "with branches", "ratio", "its setting"], rows)


if __name__ == "__main__":
    main()
