"""Measures what a draft model gains over `lookup`, for one client: python -m benchmarks.against_lookup"""

from functools import partial

from benchmarks.contest import contest
from benchmarks.loads import CODE_TOKENS, PROSE_TOKENS, alone, answers, code_prompts, prose_prompts
from benchmarks.options import pair_parser, pair_settings, stage_settings
from benchmarks.report import STOLEN, printed_table, speed_cells
from benchmarks.servers import isolate, tandem
from benchmarks.workload import endless, warm_up
from inference.models.generation_config import sampling_defaults

_TURNS = 4


def main() -> None:
    options = pair_parser(__doc__).parse_args()
    with_draft, with_lookup = (
        pair_settings(options),
        [*stage_settings("verify", options.verify), "draft.model=lookup"],
    )
    own_sampling = {"temperature": 1.0} | sampling_defaults(options.verify)
    isolate()

    code, prose = endless(code_prompts()), endless(prose_prompts(options.spec_bench))
    turns_by_load = {
        "code": answers(code, _TURNS, CODE_TOKENS),
        "prose": answers(prose, _TURNS, PROSE_TOKENS),
        "code, at the model's own sampling": answers(code, _TURNS, CODE_TOKENS, seed=1, **own_sampling),
        "prose, at the model's own sampling": answers(prose, _TURNS, PROSE_TOKENS, seed=1, **own_sampling),
    }
    headings = ["load", "with the draft, tokens/s", "with `lookup`", "ratio", STOLEN]
    with (
        printed_table(f"Beside `lookup`: {options.draft} → {options.verify}", headings) as table,
        tandem(*with_draft) as drafting,
        tandem(*with_lookup) as copying,
    ):
        for server in (drafting, copying):
            server.samples(warm_up(128))
        rival = {"lookup": partial(alone, copying)}
        for name, turns in turns_by_load.items():
            with table.measuring(name) as cells:
                result = contest(partial(alone, drafting), rival, turns[: options.max_turns])
                cells += [*speed_cells(result), result.summary]


if __name__ == "__main__":
    main()
