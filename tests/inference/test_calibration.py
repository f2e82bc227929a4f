"""Start-up profiling, on a fake clock that only the passes advance."""

from types import SimpleNamespace

import numpy as np
import pytest

from inference import stage
from inference.engines import profiling
from inference.sampler import host_sampler
from protocol.messages import Capacity
from tests.support.toys import toy_stages


def calibrated(monkeypatch, seconds_of):
    """Returns the calibrated time by rows, for an engine whose passes take `seconds_of(rows)`."""
    now = [0.0]

    def forward(chunks):
        now[0] += seconds_of(len(chunks[0].tokens))
        return np.zeros((chunks[0].outputs, 4), np.float32)

    monkeypatch.setattr(profiling, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    samples = profiling.calibrate(SimpleNamespace(capacity=Capacity(64, 32, 2048), forward=forward))
    return {size.rows: seconds for size, seconds in samples if size.context == size.rows}


def test_a_slow_model_is_not_judged_by_one_disturbed_pass(monkeypatch):
    times = calibrated(monkeypatch, lambda rows: 0.3 + 0.02 * rows + 0.015 * (rows == 4))
    assert times == pytest.approx({rows: 0.3 + 0.02 * rows for rows in times})


def test_a_step_that_shows_in_every_sweep_is_kept(monkeypatch):
    def by_tiles(rows):
        return 0.001 * -(-rows // 6)

    times = calibrated(monkeypatch, by_tiles)
    assert times == pytest.approx({rows: by_tiles(rows) for rows in profiling.ROWS})


def test_a_stage_times_its_whole_calls(monkeypatch):
    now = [0.0]
    decide = host_sampler.decide
    verifier = toy_stages()[1]

    def taking(seconds, function):
        def timed(*arguments):
            now[0] += seconds
            return function(*arguments)

        return timed

    for module in (profiling, stage):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    verifier.runner.engine.forward = taking(0.004, verifier.runner.engine.forward)
    monkeypatch.setattr(host_sampler, "decide", taking(0.002, decide))
    verifier._commit = taking(0.001, verifier._commit)
    assert [seconds for _, seconds in verifier.time_calls(12)] == pytest.approx([0.007] * 16)
    assert not verifier.histories
