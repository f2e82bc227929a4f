"""The shipped draft beside lookup and plain decoding, one client, by Spec-Bench category:
python -m benchmarks.drafts --prompts question.jsonl

The three servers stay up and answer each prompt in turn, so that they share the machine's moods.
"""

import contextlib
import json
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.servers import Server, tandem
from benchmarks.workload import chats, parser, print_table, warm_up
from protocol.files import read_text

OWN_CATEGORIES = ("translation", "summarization", "qa", "math_reasoning", "rag")  # the rest are MT-Bench
SETTINGS = ("policy=autoregressive", "draft.model=lookup", "policy=adaptive")


def categories_of(file: Path) -> dict[str, list[str]]:
    categories = defaultdict(list)
    for entry in map(json.loads, read_text(file).splitlines()):
        name = entry["category"] if entry["category"] in OWN_CATEGORIES else "conversation"
        categories[name].append(entry["turns"][0])
    return categories


def decode(servers: list[Server], prompts: list[str], temperature: float) -> np.ndarray:
    """[prompt, server, (tokens, seconds, accepted, rejected)], leaving out prefill and the first token."""
    found = np.zeros((len(prompts), len(servers), 4))
    for index, body in enumerate(chats(prompts, temperature=temperature, ignore_eos=False)):
        for at in np.roll(range(len(servers)), index):
            (sample,) = servers[at].samples([body])
            if len(sample.chunks_at) > 1:
                drafts = sample.usage["completion_tokens_details"].values()
                found[index, at] = (sample.tokens - 1, sample.ended_at - sample.chunks_at[0], *drafts)
    return found


def speeds(found: np.ndarray) -> np.ndarray:
    return np.asarray(found[..., 0].sum(0) / found[..., 1].sum(0))


def interval(found: np.ndarray, ours: int, theirs: int) -> str:
    """A ratio of speeds, with its 90% bootstrap interval over prompts."""
    draws = np.random.default_rng(0).integers(len(found), size=(len(found), 2000))
    whole, resampled = speeds(found), speeds(found[draws])
    low, high = np.percentile(resampled[:, ours] / resampled[:, theirs], [5, 95])
    return f"{whole[ours] / whole[theirs]:.2f}× ({low:.2f}–{high:.2f})"


def report(temperature: float, results: dict[str, np.ndarray]) -> None:
    rows, results = [], results | {"all": np.concatenate(list(results.values()))}
    for category, found in results.items():
        (plain, *others), (tokens, _, accepted, rejected) = speeds(found), found.sum(0).T[:, 1:]
        rounds = (f"{value:.2f}" for value in tokens / (tokens - accepted))
        share = accepted[1] / (accepted[1] + rejected[1])
        rows.append(
            [category, f"{plain:.0f}", *(f"{s / plain:.2f}×" for s in others), *rounds, f"{share:.2f}"]
        )
    headings = [
        "autoregressive, tokens/s",
        "lookup",
        "default",
        "lookup, tokens a round",
        "default, tokens a round",
    ]
    print_table([f"temperature {temperature:g}", *headings, "default, accepted / checked"], rows)
    for rival, name in enumerate(headings[:2]):
        print(f"default / {name.split(',')[0]}: {interval(results['all'], 2, rival)}\n", flush=True)


def main() -> None:
    arguments = parser(__doc__, repeats=None)
    arguments.add_argument("--each", type=int, default=10, help="prompts a category; half as many sampled")
    given = arguments.parse_args()
    chosen = {
        name: p[:: len(p) // given.each][: given.each] for name, p in categories_of(given.prompts).items()
    }
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(tandem(setting)) for setting in SETTINGS]
        for server in servers:
            server.samples(warm_up(64))
        for temperature, step in ((0.0, 1), (0.7, 2)):
            report(temperature, {name: decode(servers, p[::step], temperature) for name, p in chosen.items()})


if __name__ == "__main__":
    main()
