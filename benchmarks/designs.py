"""Drafts for demo against each other, by decoding speed: python -m benchmarks.designs DIR DIR ..."""

import contextlib

from benchmarks.drafts import decode, interval, speeds
from benchmarks.servers import tandem
from benchmarks.workload import parser, print_table, prompts_of, warm_up


def main() -> None:
    arguments = parser(__doc__, repeats=None)
    arguments.add_argument("--count", type=int, default=48, help="prompts")
    arguments.add_argument("drafts", nargs="+")
    given = arguments.parse_args()
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(tandem(f"draft.model={draft}")) for draft in given.drafts]
        for server in servers:
            server.samples(warm_up(64))
        found = decode(servers, prompts_of(given.prompts)[: given.count], 0.0)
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
