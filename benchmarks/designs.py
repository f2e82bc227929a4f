"""Drafts for the default model, by decoding speed: python -m benchmarks.designs lookup DIR ...

The servers stay up and answer each prompt in turn, so that they share the host's drift.
"""

import contextlib

import numpy as np

from benchmarks.servers import Server, tandem
from benchmarks.workload import chats, parser, print_table, prompts_of, warm_up


def decode(servers: list[Server], prompts: list[str]) -> np.ndarray:
    """[prompt, server, (tokens, seconds, accepted, rejected)], leaving out prefill and the first token."""
    found = np.zeros((len(prompts), len(servers), 4))
    for index, body in enumerate(chats(prompts, ignore_eos=False)):
        for at in np.roll(range(len(servers)), index):
            (sample,) = servers[at].samples([body])
            if len(sample.chunks_at) > 1:
                details = sample.usage["completion_tokens_details"]
                drafts = (details[f"{verdict}_prediction_tokens"] for verdict in ("accepted", "rejected"))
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


def main() -> None:
    arguments = parser(__doc__, repeats=None)
    arguments.add_argument("--count", type=int, default=48, help="prompts")
    arguments.add_argument("drafts", nargs="+")
    given = arguments.parse_args()
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(tandem(f"draft.model={draft}")) for draft in given.drafts]
        for server in servers:
            server.samples(warm_up(64))
        found = decode(servers, prompts_of(given.prompts)[: given.count])
    tokens, _, accepted, _ = found.sum(0).T
    rows = [
        [
            draft,
            f"{tokens[i] / (tokens[i] - accepted[i]):.2f}",
            f"{speeds(found)[i]:.0f}",
            interval(found, i, 0),
        ]
        for i, draft in enumerate(given.drafts)
    ]
    print_table(["draft", "tokens a round", "tokens/s", "against the first"], rows)


if __name__ == "__main__":
    main()
