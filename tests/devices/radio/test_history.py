"""Gating, on a made-up clock. Each item's value is the moment at which it was taken."""

import numpy as np
import pytest

from nfhil.devices.interfaces import InvalidReading
from nfhil.devices.radio import history as histories
from nfhil.devices.radio.clock import StreamClock
from nfhil.devices.radio.decoder import Block
from nfhil.devices.radio.history import History, IndexedHistory

RATE, PACKET, DELAY = 10_000, 50, 0.02


def feed(history, start_s, stop_s, *, lost_s=0.0, not_before_s=0.0, rate=RATE, jitter_s=0.0):
    rng, arrival_s = np.random.default_rng(0), 0
    for first in range(
        round(start_s * rate / PACKET) * PACKET, round(stop_s * rate / PACKET) * PACKET, PACKET
    ):
        taken_s = (first + np.arange(PACKET)) / rate
        arrival_s = max(
            arrival_s, not_before_s, (first + PACKET) / rate + DELAY + jitter_s * rng.random() ** 4
        )
        history.add(Block(first - round(lost_s * rate), taken_s[:, None]), arrival_s)
    return history


def test_jitter_does_not_move_a_window():
    span = feed(IndexedHistory(RATE), 0, 1, jitter_s=0.015).span(0.5 + DELAY, 0.01)
    assert (span.samples[0, 0], len(span.samples)) == (pytest.approx(0.5, abs=5e-4), 100)


def test_a_window_waits_for_its_last_item():
    assert feed(IndexedHistory(RATE), 0, 1).span(0.995 + DELAY, 0.01) is None


def test_a_backlog_of_seconds_is_never_taken_for_new_samples():
    history = feed(feed(IndexedHistory(RATE), 0, 1), 1, 3, not_before_s=4)
    assert history.span(4, 0.01) is None
    feed(history, 3, 4.2, not_before_s=4)
    assert history.span(4 + DELAY, 0.01).samples[0, 0] == pytest.approx(4, abs=1e-3)
    assert history.epoch == 0


def test_only_a_window_on_a_gap_is_invalid():
    history = feed(feed(IndexedHistory(RATE), 0, 1), 1.1, 2)
    for start_s in (0.995, 1.05, 1.095):
        with pytest.raises(InvalidReading):
            history.span(start_s + DELAY, 0.01)
    assert history.span(1.5 + DELAY, 0.01).samples[0, 0] == pytest.approx(1.5, abs=5e-4)


def test_a_loss_that_the_index_hides_shows_in_the_end_time_and_then_as_a_slip():
    history = feed(feed(IndexedHistory(RATE), 0, 1), 1.1, 1.4, lost_s=0.1)
    span = history.span(1.1 + DELAY, 0.01)
    assert span.samples[0, 0] >= 1.1
    assert span.end_s >= span.samples[-1, 0] + DELAY
    assert history.status().slips == 0  # it may yet be a queue
    assert history.blocks(1.2 + DELAY, 0.002, 5, 20).lateness_s == pytest.approx(0.1, abs=1e-3)
    feed(history, 1.4, 3, lost_s=0.1)
    assert history.status().clock_offset_s == pytest.approx(DELAY, abs=1e-3)
    assert history.status().slips_s == (pytest.approx(0.1, abs=1e-3),)
    assert history.span(2.8 + DELAY, 0.01).samples[0, 0] == pytest.approx(2.8, abs=1e-3)


def test_each_restart_starts_an_epoch():
    history = feed(feed(IndexedHistory(RATE), 0, 1), 2, 3, lost_s=2)
    assert history.epoch == 1
    assert history.span(2.5 + DELAY, 0.01).samples[0, 0] == pytest.approx(2.5, abs=5e-4)
    assert feed(history, 4, 5, lost_s=4).epoch == 2


def test_a_window_shorter_than_an_item_gets_one():
    assert len(feed(IndexedHistory(RATE), 0, 1).span(0.5, 1e-6).samples) == 1


@pytest.mark.parametrize("offset_s", [-1000, 1000])
def test_a_slip_is_followed_wherever_the_index_began(offset_s):
    clock = StreamClock(RATE)
    for taken_s in np.arange(0, 3, 0.005):
        clock.observe(offset_s + 0.1 * (taken_s > 1), taken_s)
    assert list(clock.slips_s) == [pytest.approx(0.1, abs=1e-3)]


@pytest.mark.parametrize(
    ("rate", "is_wrong"), [(10_001, False), (9_999, False), (10_100, True), (9_900, True), (5000, True)]
)
def test_a_wrong_rate_is_seen_and_a_crystal_error_is_not(rate, is_wrong):
    clock = feed(IndexedHistory(RATE), 0, 4, rate=rate, jitter_s=0.004).clock
    assert clock.rate_is_off_by(0.005) is is_wrong
    assert clock.measured_rate_hz == pytest.approx(rate, abs=25)


def test_a_backlog_that_drains_for_seconds_is_no_wrong_rate():
    history = IndexedHistory(RATE)
    for first in range(0, 14 * RATE, PACKET):
        end_s = (first + PACKET) / RATE
        history.add(Block(first, np.zeros((PACKET, 1))), max(end_s, 9 + end_s / 4))
        assert not history.clock.rate_is_off_by(0.005)
    assert history.is_steady


def test_messages_with_no_rate_are_distrusted_after_a_stall():
    history = feed(feed(History(), 0, 1), 1, 2, not_before_s=1.5)
    assert history.span(0.5, 0.01).samples[0, 0] == pytest.approx(0.475, abs=0.006)
    with pytest.raises(InvalidReading):
        history.span(1.4, 0.01)
    # The stall lasts from 1.02 s to 1.5 s, and what comes in the next 0.1 s has queued.
    assert history.blocks(0.83, 0.1, 10, 16).is_whole.tolist() == [True] * 2 + [False] * 6 + [True] * 2


def test_memory_is_bounded_and_the_radio_is_not_blamed_for_that(monkeypatch):
    monkeypatch.setattr(histories, "_KEPT_BYTES", 50_000)
    history = feed(IndexedHistory(RATE), 0, 2)
    assert len(history.span(1.9, 0.01).samples) == 100
    with pytest.raises(InvalidReading, match="nfhil fell behind"):
        history.span(1, 0.01)


def overflowing(lost_s, period_s, seconds=4):
    history = IndexedHistory(RATE)
    for count, start_s in enumerate(np.arange(0, seconds, period_s)):
        feed(history, start_s + lost_s, start_s + period_s, lost_s=(count + 1) * lost_s, jitter_s=0.002)
    return history


@pytest.mark.parametrize(("lost_s", "period_s"), [(0.015, 0.5), (0.04, 0.3), (0.005, 0.2), (0.1, 1)])
def test_repeated_overflows_are_no_wrong_rate_and_no_window_is_older_than_asked(lost_s, period_s):
    history = overflowing(lost_s, period_s)
    assert (history.clock.rate_is_off_by(0.001), history.epoch) == (False, 0)
    for start_s in np.arange(1, 3.5, 0.013):
        span = history.span(start_s + DELAY, 0.005)
        assert start_s - 5e-4 < span.samples[0, 0] < start_s + lost_s * (2 + 0.7 / period_s) + 0.008
        assert span.end_s > span.samples[-1, 0] + DELAY - 5e-4


def test_blocks_are_dated_truly_across_overflows_and_those_that_were_lost_are_marked():
    times_s = 1 + 0.002 * np.arange(1000)
    blocks = overflowing(0.015, 0.5).blocks(1 + DELAY, 0.002, 1000, 20)
    assert blocks.samples[blocks.is_whole, 0, 0] == pytest.approx(times_s[blocks.is_whole], abs=1e-3)
    assert (~blocks.is_whole).sum() == pytest.approx(4 * 0.015 / 0.002, abs=8)


def test_a_queue_that_lasts_is_taken_for_a_slip_only_until_it_drains():
    history = IndexedHistory(RATE)
    for first in range(0, 3 * RATE, PACKET):
        end_s = (first + PACKET) / RATE
        history.add(
            Block(first, np.zeros((PACKET, 1))), end_s + 0.03 * (end_s > 1) * np.clip(21 - 10 * end_s, 0, 1)
        )
    assert (history.clock.slips, history.epoch) == (1, 1)


@pytest.mark.parametrize(("rate", "is_named"), [(10_040, True), (9960, True), (10_001, False)])
def test_a_rate_that_is_a_little_off_is_seen(rate, is_named):
    assert feed(IndexedHistory(RATE), 0, 3, rate=rate, jitter_s=0.002).clock.rate_is_off_by(0.001) is is_named


def test_a_prompt_stream_has_its_pace_and_no_lateness():
    history = feed(IndexedHistory(RATE), 0, 1)
    status = history.status()
    assert (status.is_indexed, status.item_s, status.slips) == (True, 1 / RATE, 0)
    assert (status.burst_s, status.clock_offset_s) == pytest.approx((PACKET / RATE, DELAY))
    span = history.span(0.5, 0.01)
    assert (span.lateness_s, span.end_s) == pytest.approx((0, 0.51), abs=2e-4)


def test_a_gap_in_the_index_that_comes_on_time_is_no_restart():
    assert feed(feed(IndexedHistory(RATE), 0, 1), 1.1, 2).epoch == 0


@pytest.mark.parametrize("start_s", [0.00005, 0.50005])
def test_blocks_hold_the_very_items_of_their_dates_and_wait_for_the_last(start_s):
    history = feed(IndexedHistory(RATE), 0, 1)
    blocks = history.blocks(start_s + DELAY, 0.001, 19, 10)
    assert blocks.samples.ravel() == pytest.approx(start_s + 0.00005 + np.arange(190) / RATE, abs=1e-6)
    assert blocks.is_whole.all()
    assert history.blocks(0.98 + DELAY, 0.001, 20, 20) is None


def test_messages_with_no_rate_are_dated_by_arrival_and_trusted_again_soon_after_a_stall():
    history = feed(feed(History(), 0, 1), 1, 2, not_before_s=1.5)
    span = history.span(1.701, 0.03)
    assert span.end_s == pytest.approx(span.samples[-1, 0] + DELAY, abs=2e-4)
    assert history.status().is_indexed is False
    firsts_s = history.blocks(0.501, 0.01, 3, 4).samples[:, 0, 0]
    assert firsts_s == pytest.approx(np.array([0.5, 0.51, 0.52]) - DELAY)
    assert history.blocks(2, 0.01, 3, 4) is None
    with pytest.raises(InvalidReading):
        history.span(0, 0.03)  # nobody knows how long the first message had waited


def test_the_pause_between_bursts_is_not_that_within_one():
    history = IndexedHistory(RATE)
    for packet in range(400):
        history.add(
            Block(packet * PACKET, np.zeros((PACKET, 1))), (packet // 8 + 1) * 0.04 + packet % 8 * 1e-5
        )
    assert history.status().burst_s == pytest.approx(0.04, abs=1e-3)


@pytest.mark.system
@pytest.mark.parametrize(
    ("jitter_s", "lost_s", "period_s"),
    [(0.002, 0, 1), (0.002, 0.06, 0.9), (0.002, 0.06, 1.1), (0.004, 0.015, 0.9)],
)
def test_the_jitter_of_a_busy_computer_is_no_wrong_rate(jitter_s, lost_s, period_s):
    for seed in range(8):
        clock, rng = StreamClock(RATE), np.random.default_rng(seed)
        for taken_s in np.arange(0, 4, 0.045):
            lag_s = rng.exponential(jitter_s) + lost_s * (taken_s // period_s)
            clock.observe(lag_s, taken_s + lag_s)
            assert not clock.rate_is_off_by(0.001)


def test_jitter_does_not_make_a_small_rate_error_a_large_one():
    for seed in range(20):
        clock, rng = StreamClock(RATE), np.random.default_rng(seed)
        for taken_s in np.arange(0, 4, 0.045):
            lag_s = rng.exponential(0.001) - 0.004 * taken_s
            clock.observe(lag_s, taken_s + lag_s)
            assert not clock.rate_is_off_by(0.005)
        assert clock.measured_rate_hz == pytest.approx(1.004 * RATE, abs=0.0005 * RATE)


def test_big_buffers_that_come_late_for_a_while_are_no_slip():
    history = IndexedHistory(RATE)
    for number in range(40):
        late_s = 0.02 * (15 <= number < 30)
        history.add(Block(number * RATE // 8, np.zeros((RATE // 8, 1))), (number + 1) / 8 + late_s)
    assert (history.status().slips, history.status().epoch) == (0, 0)
