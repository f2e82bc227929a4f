"""Measures what its own draft gains the default model: python -m benchmarks.default_model

It takes the same options as the other parts of `make bench`, but ignores --verify and --draft.
"""

from functools import partial

from benchmarks.contest import contest
from benchmarks.loads import CODE_TOKENS, PROSE_TOKENS, alone, answers, code_prompts, prose_prompts
from benchmarks.options import fetch, pair_parser
from benchmarks.report import STOLEN, printed_table, speed_cells
from benchmarks.servers import isolate, tandem
from benchmarks.workload import endless, warm_up
from inference.models.sources.resolve import DEFAULT_MODEL


def main() -> None:
    options = pair_parser(__doc__).parse_args()
    fetch(DEFAULT_MODEL)
    isolate()

    turns_by_load = {
        "code": answers(endless(code_prompts()), 4, CODE_TOKENS),
        "prose": answers(endless(prose_prompts(options.spec_bench)), 4, PROSE_TOKENS, per_client=2),
    }
    headings = ["load", "with its draft, tokens/s", "`autoregressive`", "ratio", STOLEN]
    with (
        printed_table(f"The default model, {DEFAULT_MODEL}, with one client", headings) as table,
        tandem() as drafting,
        tandem("policy=autoregressive") as plain,
    ):
        for server in (drafting, plain):
            server.samples(warm_up(128))
        rival = {"autoregressive": partial(alone, plain)}
        for name, turns in turns_by_load.items():
            with table.measuring(name) as cells:
                result = contest(partial(alone, drafting), rival, turns[: options.max_turns])
                cells += [*speed_cells(result), result.summary]


if __name__ == "__main__":
    main()
