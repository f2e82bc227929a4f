"""Checks the arithmetic behind the benchmarks' figures, the checks that they make, and the soak."""

import math
import subprocess
import sys

import pytest

from benchmarks.contest import Result, Run, contest
from benchmarks.layer_faults import check_bits
from benchmarks.report import printed_table
from benchmarks.servers import Server
from benchmarks.two_machines.turns import Turn, check_answers, decoding, first_token
from cluster.load_generator import Sample
from tests.cluster.test_join import isolated
from tests.support.shared import ROOT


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


def sample(text="hi", cached=0):
    usage = {"completion_tokens": 9, "prompt_tokens_details": {"cached_tokens": cached}}
    return Sample(sent_at=10, chunks_at=[13, 14], ended_at=15, text=text, usage=usage)


def test_the_first_token_counts_as_reading_and_not_as_decoding():
    assert first_token([sample(), sample()]) == Run(2, 6)
    assert decoding([sample(), sample()]) == Run(16, 4)


def test_a_row_fails_on_another_text_or_on_the_wrong_cached_prefix():
    def check(ours, cached_tokens=0):
        samples = {"ours": [ours], "alone": [sample()]}
        turn = Turn([], first_token, cached_tokens=cached_tokens, samples=samples)
        check_answers([turn], Server("ours", 0), Server("alone", 0))

    check(sample(cached=16))
    check(sample(cached=992), 1000)
    with pytest.raises(RuntimeError, match="baseline's is 'hi'"):
        check(sample("ho"))
    with pytest.raises(RuntimeError, match="992 tokens"):
        check(sample(cached=992))
    with pytest.raises(RuntimeError, match="not 1000"):
        check(sample(), 1000)


def test_the_soak_notices_one_bit_and_a_short_answer():
    token = ("a", -0.5, {"a": -0.5, "b": -2.0})
    one_bit_off = ("a", -0.5, {"a": -0.5, "b": math.nextafter(-2.0, 0)})
    check_bits([[token, token]], [[token, token]])
    with pytest.raises(SystemExit, match="Token 1 of answer 0"):
        check_bits([[token, one_bit_off]], [[token, token]])
    with pytest.raises(SystemExit, match="has 1 tokens"):
        check_bits([[token]], [[token, token]])


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_bits_stay_the_same_while_a_helper_and_two_parts_freeze_die_and_join():
    soak = [sys.executable, "-m", "benchmarks.soak", "--helpers=1", "--parts=2", "--laps=1"]
    subprocess.run([*isolated("taskset"), *soak], cwd=ROOT, check=True)
