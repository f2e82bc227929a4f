"""On a clock that only the passes move."""

from types import SimpleNamespace

import pytest

from inference.engines import timing
from protocol import Capacity


def calibrated(monkeypatch, seconds_of):
    now = [0.0]

    def forward(chunks):
        now[0] += seconds_of(len(chunks[0].tokens))

    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    samples = timing.calibrate(SimpleNamespace(capacity=Capacity(64, 32, 2048), forward=forward))
    return {size.rows: seconds for size, seconds in samples if size.context == size.rows}


def test_a_slow_model_is_not_judged_by_one_disturbed_pass(monkeypatch):
    found = calibrated(monkeypatch, lambda rows: 0.3 + 0.02 * rows + 0.015 * (rows == 4))
    assert found == pytest.approx({rows: 0.3 + 0.02 * rows for rows in found})


def test_a_step_that_shows_in_every_sweep_is_kept(monkeypatch):
    def by_tiles(rows):
        return 0.001 * -(-rows // 6)

    found = calibrated(monkeypatch, by_tiles)
    assert found == pytest.approx({rows: by_tiles(rows) for rows in timing.ROWS})
