"""The shipped draft beside lookup and plain decoding, one client, by Spec-Bench category:
python -m benchmarks.drafts --prompts question.jsonl

The three servers stay up and answer each prompt in turn, so that they share the machine's moods.
"""

import contextlib
import json
from collections import defaultdict

import numpy as np

from benchmarks.servers import tandem
from benchmarks.workload import chats, parser, print_table, warm_up
from protocol.files import read_text

OWN_CATEGORIES = ("translation", "summarization", "qa", "math_reasoning", "rag")  # the rest are MT-Bench
SETTINGS = {
    "autoregressive": "policy=autoregressive",
    "lookup": "draft.model=lookup",
    "default": "policy=adaptive",
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--each", type=int, default=10, help="prompts a category, greedy; half as many sampled"
    )
    given, categories = arguments.parse_args(), defaultdict(list)
    for entry in map(json.loads, read_text(given.prompts).splitlines()):
        categories[entry["category"] if entry["category"] in OWN_CATEGORIES else "conversation"].append(
            entry["turns"][0]
        )

    with contextlib.ExitStack() as stack:
        servers = {name: stack.enter_context(tandem(setting)) for name, setting in SETTINGS.items()}
        for server in servers.values():
            server.samples(warm_up(64))
        for temperature, each in ((0.0, given.each), (0.7, given.each // 2)):
            totals: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(4))
            for category, prompts in categories.items():
                for body in chats(
                    prompts[:: len(prompts) // given.each][:each], temperature=temperature, ignore_eos=False
                ):
                    for name, server in servers.items():
                        (sample,) = server.samples([body])
                        if (
                            len(sample.chunks_at) > 1
                        ):  # decoding alone: the prompt and its first token are left out
                            drafts = sample.usage["completion_tokens_details"].values()
                            row = (sample.tokens - 1, sample.ended_at - sample.chunks_at[0], *drafts)
                            totals[category, name] += row
                            totals["all", name] += row
            rows = []
            for category in (*categories, "all"):
                plain, lookup, default = (
                    totals[category, name][0] / totals[category, name][1] for name in SETTINGS
                )
                tokens, _, accepted, rejected = totals[category, "default"]
                rows.append([
                    category, f"{plain:.0f}", f"{lookup / plain:.2f}×", f"{default / plain:.2f}×",
                    f"{accepted / (accepted + rejected):.2f}", f"{tokens / (tokens - accepted):.2f}",
                ])  # fmt: skip
            print_table(
                [
                    f"temperature {temperature:g}",
                    "autoregressive, tokens/s",
                    "lookup",
                    "default",
                    "accepted / checked",
                    "tokens a round",
                ],
                rows,
            )


if __name__ == "__main__":
    main()
