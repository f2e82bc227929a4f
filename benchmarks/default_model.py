"""Measures what its own draft gains the default model: python -m benchmarks.default_model

It takes the same options as the other parts of `make bench`, but ignores --verify and --draft.
"""

from benchmarks.gains import print_gains
from benchmarks.loads import CODE_TOKENS, PROSE_TOKENS, answers, code_prompts, prose_prompts
from benchmarks.options import fetch, pair_parser
from benchmarks.servers import isolate
from benchmarks.workload import endless
from inference.models.sources.resolve import DEFAULT_MODEL


def main() -> None:
    options = pair_parser(__doc__).parse_args()
    fetch(DEFAULT_MODEL)
    isolate()

    turns_by_load = {
        "code": answers(endless(code_prompts()), 4, CODE_TOKENS),
        "prose": answers(endless(prose_prompts(options.spec_bench)), 4, PROSE_TOKENS, per_client=2),
    }
    settings = {"with its draft, tokens/s": [], "`autoregressive`": ["policy=autoregressive"]}
    title = f"The default model, {DEFAULT_MODEL}, with one client"
    print_gains(title, settings, turns_by_load, options.max_turns)


if __name__ == "__main__":
    main()
