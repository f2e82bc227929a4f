"""Compares Tandem's speed, start-up time and memory with llama.cpp's: python -m benchmarks.against_llama_cpp

Both serve the same pair of models over HTTP on the same two cores, and take turns on prompts that neither
has seen. Tandem rounds a checkpoint to `int4`, and llama.cpp runs its own Q4_K_M of it.
"""

import argparse
import contextlib
from collections.abc import Mapping, Sequence
from functools import partial

import psutil

from benchmarks import loads
from benchmarks.contest import contest
from benchmarks.llama_cpp import NOT_REPACKED, PLAIN, SHORT_DRAFT, converted, llama_server, llama_servers
from benchmarks.loads import CODE_TOKENS, ORDER_FORMAT, PROSE_TOKENS, SAMPLED, Load, alone, answers
from benchmarks.options import pair_parser, pair_settings
from benchmarks.report import STOLEN, log, printed_table, speed_cells
from benchmarks.servers import Server, isolate, process_tree, tandem
from benchmarks.workload import chats, endless, warm_up
from inference.models.sources.resolve import small_files
from inference.models.tokenizer import load_tokenizer, share_ids

_MB = 2**20
_LONG_PROMPT_TOKENS, _LONGEST_PROMPT_TOKENS = 2000, 8000


def _memory_mb(server: Server) -> tuple[float, float]:
    """Returns the resident memory of the process that holds the large model, and that of all the others.

    Ray's processes map the same libraries, so the others are summed by their proportional set sizes.
    """
    sizes = []
    for process in process_tree(server.pid):
        with contextlib.suppress(psutil.NoSuchProcess):
            sizes.append(process.memory_full_info())
    *others, largest = sorted(sizes, key=lambda size: size.rss)
    return largest.rss / _MB, sum(size.pss for size in others) / _MB


def _print_start_and_memory(servers: Mapping[str, Server]) -> None:
    headings = ["server", "ready after, s", "largest process, resident MB", "other processes, MB"]
    with printed_table("Start and memory, with full caches and after a short answer", headings) as table:
        for name, server in servers.items():
            table.add(name, f"{server.start_s:.1f}", *(f"{size:,.0f}" for size in _memory_mb(server)))


def _print_speeds(options: argparse.Namespace, ours: Server, rivals: Mapping[str, Server]) -> None:
    code = endless(loads.code_prompts())
    prose = endless(loads.prose_prompts(options.spec_bench))
    tokenizer = load_tokenizer(options.verify, small_files(options.verify))
    headings = ["load", "Tandem, tokens/s", "llama.cpp", "its best setting", "ratio", STOLEN]

    with printed_table(f"Beside llama.cpp: {options.verify}", headings) as table:

        def row(name: str, settings: Sequence[str], turns: Sequence[Load]) -> list[str]:
            """Measures one row, and returns the settings that came close to llama.cpp's best."""
            with table.measuring(name) as cells:
                runners = {setting: partial(alone, rivals[setting]) for setting in settings}
                result = contest(lambda load: load(ours), runners, turns[: options.max_turns])
                cells += [*speed_cells(result), result.rival, result.summary]
                return result.contenders
            return list(settings)  # The row has failed.

        # Drafts do best on greedy code for one client. A setting that trails there meets no harder load.
        contenders = row("code, one client", list(rivals), answers(code, 3, CODE_TOKENS))
        contenders = list(dict.fromkeys([PLAIN, *contenders]))
        row("prose, one client", contenders, answers(prose, 4, PROSE_TOKENS))
        row("code, sampled", contenders, answers(code, 3, CODE_TOKENS, **SAMPLED))
        row("code, four clients", contenders, answers(code, 2, PROSE_TOKENS, clients=4))
        # An extraction copies from its prompt, so any setting may be the best.
        orders = answers(loads.order_prompts(), 3, CODE_TOKENS, response_format=ORDER_FORMAT)
        row("JSON with a schema", list(rivals), orders)
        # No draft can speed up the reading of a prompt.
        long_prompts = loads.prefills(loads.long_prompts(tokenizer, _LONG_PROMPT_TOKENS)[:2])
        readers = row(f"reading {_LONG_PROMPT_TOKENS:,} tokens", [PLAIN, NOT_REPACKED], long_prompts)
        # The first two prompts of this length would begin with those above.
        longest_prompt = loads.prefills(loads.long_prompts(tokenizer, _LONGEST_PROMPT_TOKENS)[2:3])
        row(f"reading {_LONGEST_PROMPT_TOKENS:,} tokens", readers[:1], longest_prompt)


def main() -> None:
    options = pair_parser(__doc__).parse_args()
    settings = pair_settings(options)
    verify_file = converted(options.verify)
    # llama.cpp refuses a draft model with another tokenizer.
    tokenizers = [load_tokenizer(model, small_files(model)) for model in (options.draft, options.verify)]
    draft_file = converted(options.draft) if share_ids(*tokenizers) else None
    isolate()

    # A first start may compile kernels, round weights or read them from the disk. It is not timed.
    log("Filling the caches.")
    with tandem(*settings) as first, llama_server(verify_file):
        first.samples(chats(["Order a lamp."], 8, ignore_eos=False, response_format=ORDER_FORMAT, **SAMPLED))

    log("Starting the servers.")
    with llama_servers(verify_file, draft_file) as rivals, tandem(*settings) as ours:
        ours.samples(warm_up(64))
        peers = {
            f"llama.cpp, {setting}": rivals[setting] for setting in (PLAIN, SHORT_DRAFT) if setting in rivals
        }
        _print_start_and_memory({"Tandem": ours} | peers)
        _print_speeds(options, ours, rivals)


if __name__ == "__main__":
    main()
