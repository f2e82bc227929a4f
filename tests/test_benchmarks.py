"""Checks the arithmetic behind the benchmarks' figures, and that a failed row loses no other."""

import pytest

from benchmarks.contest import Result, Run, contest
from benchmarks.report import printed_table


def test_rivals_drop_out_and_the_order_reverses():
    calls = []

    def contestant(name, tokens):
        def run(turn):
            calls.append(f"{name}{turn}")
            return Run(tokens, 1)

        return run

    speeds = {"a": 5, "b": 9, "c": 10, "d": 8.5}
    rivals = {name: contestant(name, tokens) for name, tokens in speeds.items()}
    result = contest(contestant("us", 20), rivals, range(3))
    assert " ".join(calls) == "us0 a0 b0 c0 d0 b1 c1 us1 us2 c2"
    assert (result.rival, result.contenders) == ("c", ["c", "b", "d"])
    assert result.summary == "2.00 (2.00–2.00)"


def test_the_interval_ignores_noise_that_both_runs_of_a_turn_share():
    theirs = [Run(100, seconds) for seconds in range(1, 21)]
    ours = [Run(110, run.seconds) for run in theirs]
    assert Result(ours, theirs, "", []).interval == pytest.approx((1.1, 1.1))
    low, high = Result(ours[::-1], theirs, "", []).interval
    assert low < 1 and high > 1.2


def test_a_failed_row_loses_no_other(capsys):
    def measure():
        with printed_table("Title", ["load", "speed", "stolen"]) as table:
            for seconds in (1, 0, 2):
                with table.measuring(f"{seconds} s") as cells:
                    cells.append(10 / seconds)

    with pytest.raises(SystemExit):
        measure()
    printed = capsys.readouterr().out
    assert all(row in printed for row in ("| 1 s | 10.0 |", "| 0 s | failed |", "| 2 s | 5.0 |"))
