import numpy as np
import pytest

from nfhil.acquire.stream.edges import Trace, find_edges, fit_staircase
from nfhil.acquire.stream.survey import Timing
from nfhil.devices.boards.driver import Latch

RELEASED = np.cumsum([60, 90, 70, 100, 80, 60, 95, 75]).astype(float)
ACKNOWLEDGED = np.append(0, RELEASED[:-1] + 10)


def trace(levels, delay, noise=0.01, averaged=1):
    beam = np.maximum(np.searchsorted(ACKNOWLEDGED + delay, np.arange(1100), side="right") - 1, 0)
    power = np.convolve(np.array(levels)[beam] ** 2, np.ones(averaged) / averaged)[: len(beam)]
    return Trace.of(
        np.sqrt(power) + np.random.default_rng(0).normal(0, noise, 1100), ACKNOWLEDGED, RELEASED, 400
    )


@pytest.mark.parametrize("delay", [0, 37, 150, 390])
def test_the_edges_enclose_the_true_delay(delay):
    edges = find_edges(trace([1, 0.2] * 4, delay))
    assert delay - 2 < edges.earliest < delay < edges.latest < delay + 2


def test_the_guard_covers_averaging_in_the_flowgraph():
    edges = find_edges(trace([1, 0.2] * 4, 40, averaged=12))
    assert edges.earliest < 40
    assert 51 < edges.latest < 58


@pytest.mark.parametrize(
    "levels", [[1] * 8, [0.2, 1] * 4, [1, 0.2, 1, 0.2, 0.2, 0.2, 0.2, 0.2], np.linspace(1, 0, 8)]
)
def test_a_trace_that_does_not_follow_has_no_edges(levels):
    assert find_edges(trace(levels, 30)) is None


@pytest.mark.parametrize("strong", range(4))
@pytest.mark.parametrize("delay", [0, 90, 211])
def test_a_sweep_with_one_strong_beam_is_aligned_without_knowing_the_delay(strong, delay):
    levels, order = 0.1 + np.eye(4)[strong], np.array([0, 1, 2, 3, 3, 2, 1, 0])
    assert fit_staircase(trace(levels[order], delay), order).levels == pytest.approx(levels, abs=0.01)


def test_a_delay_that_varies_is_enclosed_though_few_edges_are_seen():
    rng, enclosed = np.random.default_rng(0), 0
    for _ in range(50):
        edges = find_edges(trace([1, 0.2] * 4, rng.uniform(40, 60, 8)))
        enclosed += edges.earliest < 40 and edges.latest > 60
    assert enclosed >= 46


def test_a_quicker_acknowledgement_than_was_measured_does_not_start_the_window_sooner():
    timing = Timing(guard_s=0.067, round_trip_s=0.021)
    assert timing.window_start_s(Latch(sent_s=0, acknowledged_s=0.017)) == pytest.approx(0.088)
    assert timing.window_start_s(Latch(sent_s=0, acknowledged_s=0.030)) == pytest.approx(0.097)


def test_edges_that_fall_into_lost_samples_are_passed_over():
    whole = trace([1, 0.2] * 4, 40)
    amplitudes = whole.amplitudes.copy()
    amplitudes[int(ACKNOWLEDGED[3]) + 30 :][:24] = np.nan
    edges = find_edges(Trace.of(amplitudes, ACKNOWLEDGED, RELEASED, 400))
    assert 38 < edges.earliest < 40 < edges.latest < 42
