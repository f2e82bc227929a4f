"""Measures what one setting of Tandem gains over another, on the same two cores."""

from collections.abc import Mapping, Sequence
from functools import partial

from benchmarks.contest import contest
from benchmarks.loads import Load, alone
from benchmarks.report import STOLEN, printed_table, speed_cells
from benchmarks.servers import tandem
from benchmarks.workload import warm_up


def print_gains(
    title: str,
    settings: Mapping[str, Sequence[str]],
    turns_by_load: Mapping[str, Sequence[Load]],
    max_turns: int | None,
) -> None:
    """`settings` has those of two servers, by their headings. The second server is the baseline."""
    our_settings, baseline_settings = settings.values()
    with (
        printed_table(title, ["load", *settings, "ratio", STOLEN]) as table,
        tandem(*our_settings) as ours,
        tandem(*baseline_settings) as baseline,
    ):
        for server in (ours, baseline):
            server.samples(warm_up(128))
        for name, turns in turns_by_load.items():
            with table.measuring(name) as cells:
                result = contest(
                    partial(alone, ours), {"baseline": partial(alone, baseline)}, turns[:max_turns]
                )
                cells += [*speed_cells(result), result.summary]
