"""Measures what a draft model gains over `lookup`, for one client: python -m benchmarks.against_lookup"""

from benchmarks.gains import print_gains
from benchmarks.loads import CODE_TOKENS, PROSE_TOKENS, answers, code_prompts, prose_prompts
from benchmarks.options import pair_parser, pair_settings, stage_settings
from benchmarks.servers import isolate
from benchmarks.workload import endless
from inference.models.generation_config import sampling_defaults

_TURNS = 4


def main() -> None:
    options = pair_parser(__doc__).parse_args()
    settings = {
        "with the draft, tokens/s": pair_settings(options),
        "with `lookup`": [*stage_settings("verify", options.verify), "draft.model=lookup"],
    }
    own_sampling = {"temperature": 1.0} | sampling_defaults(options.verify)
    isolate()

    code, prose = endless(code_prompts()), endless(prose_prompts(options.spec_bench))
    turns_by_load = {
        "code": answers(code, _TURNS, CODE_TOKENS),
        "prose": answers(prose, _TURNS, PROSE_TOKENS),
        "code, at the model's own sampling": answers(code, _TURNS, CODE_TOKENS, seed=1, **own_sampling),
        "prose, at the model's own sampling": answers(prose, _TURNS, PROSE_TOKENS, seed=1, **own_sampling),
    }
    title = f"Beside `lookup`: {options.draft} → {options.verify}"
    print_gains(title, settings, turns_by_load, options.max_turns)


if __name__ == "__main__":
    main()
