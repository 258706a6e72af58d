"""Readings from a board and a meter: set a beam, then ask."""

import math
import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from nfhil.acquire.beamformer import Beamformer, Pair
from nfhil.acquire.fading import WATCH_S, fading_db
from nfhil.acquire.freshness import SWITCHING, Response, compare_with_held, fit_response, levels_despite_lag
from nfhil.acquire.linearity import GROUPS, wrong_slope
from nfhil.acquire.rig import (
    BoardRig,
    Reading,
    agc_error,
    decibels,
    no_better,
    no_signal,
    retaking,
    since_1970,
    with_retakes,
)
from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd
from nfhil.devices.boards.driver import scattered
from nfhil.devices.boards.plugged_board import PluggedBoard
from nfhil.devices.meters.driver import MeterDriver
from nfhil.devices.settings import in_hertz
from nfhil.errors import SignalError
from nfhil.model.geometry import LIGHT_M_S
from nfhil.model.types import Reals
from nfhil.warning import RunWarning

_TRIAL_BEAMS, _REPEATS = 8, 4
_SLOW_S = 0.5  # for one reading
_FEW_TRIAL_BEAMS, _FEW_REPEATS = 4, 3
_MOST_SWITCHINGS, _PROMISING = 4, 1.3  # the second is a ratio of amplitudes
_REPEATS_WITHIN = 0.15  # of the step in amplitude
_LEAST_CONTRAST_DB = 6.0  # an array gives far more, and a detector's volts, taken for dBm or watts, less
_FREQUENCY_TOLERANCE = 0.005  # it moves an angle of 50 degrees by a third of a degree
_CATCH_UP_S, _CATCH_UP_READINGS = 0.4, 10
_WATCH_READINGS = 48
_STEADY_PHASE = 0.9  # the amplitude of the mean of unit phasors
_FOUND = "The meter follows the beam, and its readings are fresh."
_NOT_FOUND = "Wide beams gave no clear signal, so only the final check could test the meter."


class _Trial(NamedTuple):
    pair: Pair | None  # None if the power did not follow it
    strong_readings: list[Reading]
    amplitudes: Reals  # of the wide beams


class MeterRig(BoardRig):
    def __init__(self, beamformer: Beamformer, meter: MeterDriver, settle_s: float) -> None:
        super().__init__(beamformer)
        self._meter, self._settle_s = meter, settle_s
        self._is_set_up = False
        self._quickest_s = math.inf  # of its readings
        self._fading_db = 0.0

    @property
    def is_ready(self) -> bool:
        return self._is_set_up

    def set_up(self) -> None:
        """A signal too weak for wide beams is no error yet: a focused beam may find it."""
        beams = self._beamformer.trial_beams(_TRIAL_BEAMS)
        self._meter.adjust(map(self._play_for_meter, beams))
        if self._has_retuned(self._beamformer.array):
            self._meter.adjust(map(self._play_for_meter, beams))
        first = self._extra_readings(beams[0])
        found = self._briefly() if self._is_slow else None
        self.pair, strong_readings, amplitudes = found or self._thoroughly(beams, first)
        if self.pair is not None:
            self._require_linear(self.pair, amplitudes)
        self._judge_phase(strong_readings)
        self.hears_signal = self.pair is not None
        self._note("signal", {"words": _FOUND if self.pair else _NOT_FOUND})
        self._is_set_up = True

    @property
    def _is_slow(self) -> bool:
        return _SLOW_S < self._quickest_s < math.inf

    def _thoroughly(self, beams: Beams, first: list[Reading]) -> _Trial:
        order = np.concatenate([np.arange(len(beams)), np.random.default_rng(0).permutation(len(beams))])
        self._tell_time(
            "The first readings did not repeat, so the set-up goes on", len(order) + len(SWITCHING)
        )
        amplitudes = _amplitudes(first + self._extra_readings(beams[order[1:]]))
        pair = Pair.of(beams, levels_despite_lag(amplitudes, order))
        readings = self._switch(pair)
        follows = self._follows(pair, readings) or self._follows_on_average(pair, readings)
        if not follows and np.ptp(amplitudes) == 0:
            raise no_signal()
        strong_readings = [
            reading for reading, is_strong in zip(readings, SWITCHING, strict=True) if is_strong
        ]
        return _Trial(pair if follows else None, strong_readings, amplitudes)

    def _briefly(self) -> _Trial | None:
        """For a slow meter. None unless a strong and a weak beam read the same again, after other beams.

        That shows a stale meter before a long search. The final check still makes the whole test.
        """
        beams = self._beamformer.trial_beams(_FEW_TRIAL_BEAMS)
        again = np.array([1, 0, 1, 1, 1] if self._meter.is_coherent else [1, 0, 1])
        self._note("notice", {"words": self._forecast(len(beams) + len(again) + _FEW_REPEATS)})
        first = self._extra_readings(beams)
        amplitudes = _amplitudes(first)
        pair = Pair.of(beams, amplitudes)
        readings = self._extra_readings(Beams.join([pair.weak, pair.strong])[again])
        errors = _amplitudes(readings) - np.where(again, amplitudes.max(), amplitudes.min())
        if not abs(errors).max() < _REPEATS_WITHIN * np.ptp(amplitudes):
            return None
        return _Trial(pair, [first[amplitudes.argmax()], readings[0], *readings[2:]], amplitudes)

    def _forecast(self, setup_readings: int) -> str:
        each_s, check_readings = self._quickest_s, len(SWITCHING) + 2 * _FEW_REPEATS
        return (
            f"The meter takes {each_s:.1f} s for a reading. The set-up will take about "
            f"{_duration(setup_readings * each_s)}, every 30 measurements {_duration(30 * each_s)}, and the "
            f"final check {_duration(check_readings * each_s)}."
        )

    def _tell_time(self, what: str, readings: int) -> None:
        if self._is_slow:
            self._note("notice", {"words": f"{what} for about {_duration(readings * self._quickest_s)}."})

    def _require_linear(self, pair: Pair, amplitudes: Reals) -> None:
        """Little contrast may be due to a direct path or to noise, or else to a wrong unit."""
        array = self._beamformer.array
        contrast_db = decibels(amplitudes.max() ** 2) - decibels(amplitudes.min() ** 2)
        is_small = contrast_db < _LEAST_CONTRAST_DB
        has_own_slope = self._meter.has_own_slope and not self._is_slow
        if self._is_set_up or not (is_small or has_own_slope):
            return
        if array.codes_per_chain < GROUPS:  # too few shifters for the test, or only stored beams
            if is_small:
                self._note("warning", RunWarning("low-contrast", contrast_db=contrast_db).to_json())
            return

        def read(beams: Beams) -> Reals:
            self._tell_time("The beams read nearly alike, so the meter's unit is tested", len(beams))
            return _amplitudes(self._extra_readings(beams)) ** 2

        # If the readings fall as the power rises, it is the weak beam that stands clear of the noise.
        slope = wrong_slope(array, pair.strong, read) or wrong_slope(array, pair.weak, read)
        # With good contrast only the sign matters: a detector's floor bends its slope, and does no harm.
        if slope is not None and (is_small or slope < 0):
            raise _wrong_unit(slope, contrast_db if is_small else None)

    def _has_retuned(self, array: FrontEnd) -> bool:
        """A Phaser's source runs freely. If the meter hears nothing, it is sought over its whole band."""
        tuner = self._board.tuner if isinstance(self._board, PluggedBoard) else None
        if tuner is None or self._meter.hears_signal():
            return False
        band = " to ".join(map(in_hertz, tuner.band_hz))
        self._note("notice", {"words": f"No tone is at array.frequency_hz, so it is sought from {band}."})
        self._play_for_meter(scattered(array))
        source_hz, stated_hz = self._meter.find_source(tuner), LIGHT_M_S / array.geometry.wavelength_m
        tuner.tune(source_hz or stated_hz)
        if source_hz is None:
            return False
        if abs(source_hz / stated_hz - 1) > _FREQUENCY_TOLERANCE:
            raise SignalError(
                f"The source is at {source_hz / 1e9:.3f} GHz, and not at {in_hertz(stated_hz)}.",
                f"Set array.frequency_hz = {source_hz / 1e9:.3f}e9.",
            )
        self._note("notice", {"words": f"The source is at {source_hz / 1e9:.3f} GHz, which is near enough."})
        return True

    def _play_for_meter(self, beam: Beams) -> None:
        self._setup_readings += 1
        self._play(beam)

    def _play(self, beam: Beams) -> None:
        self._beamformer.play(beam, verify=self._must_read_back)
        self._must_read_back = False
        if self._beamformer.combines:
            self._meter.set_digital(self._beamformer.array.all_digital(beam))
        if wait_s := self._settle_s + self._beamformer.digital_delay_s:
            time.sleep(wait_s)

    def _measure(self) -> Reading:
        asked_s, measured = time.perf_counter(), self._meter.measure()
        self._quickest_s = min(self._quickest_s, time.perf_counter() - asked_s + self._settle_s)
        taken_s = since_1970((asked_s + time.perf_counter()) / 2)
        return Reading(measured.power, clipped=measured.clipped, taken_s=taken_s, field=measured.field)

    def read(self, beams: Beams, first: int = 0, *, careful: bool = False) -> Iterator[Reading]:
        """A board shows that it has reset only at its next command, so a reading waits for that."""
        unproven: list[Reading] = []
        self._must_read_back |= careful
        for number, beam in enumerate(beams, 1):
            faults = self._board.faults
            self._play(beam)
            if unproven and self._board.faults != faults:
                raise self._beamformer.lost_beam()
            yield from unproven
            unproven = [self._measure()]
            if (
                number == len(beams)
                or self._beamformer.read_back == "always"
                or not self._board.can_lose_beam
            ):
                self._beamformer.require_holding(beam)
                yield unproven.pop()

    def repeat(self, beam: Beams) -> list[Reading]:
        count = _FEW_REPEATS if self._is_slow else _REPEATS
        self._setup_readings += count
        self._play(beam)
        readings = [self._measure() for _ in range(count)]
        self._beamformer.require_holding(beam)
        return readings

    @property
    def fading_db(self) -> float:
        return self._fading_db

    def look_for_fading(self, strong: Beams, *, has_moved: bool) -> None:
        """A meter must be quick to tell fading from a drift."""
        if self._fading_db or not has_moved or self._quickest_s > WATCH_S / _WATCH_READINGS * 2:
            return
        self._setup_readings += _WATCH_READINGS
        retaking(partial(self._play, strong), self._note)
        powers = []
        for _ in range(_WATCH_READINGS):
            powers.append(self._measure().power)
            time.sleep(max(WATCH_S / _WATCH_READINGS - self._quickest_s, 0))
        self._fading_db = fading_db(np.array(powers))

    def _extra_readings(self, beams: Beams) -> list[Reading]:
        """Taken just as a search's are, so that they share its faults."""
        self._setup_readings += len(beams)
        retaken = with_retakes(lambda done, careful: self.read(beams[done:], careful=careful), self._note)
        return [reading for reading, _ in retaken]

    def _switch(self, pair: Pair) -> list[Reading]:
        return self._extra_readings(Beams.join([pair.weak, pair.strong])[SWITCHING])

    def _follows(self, pair: Pair, readings: list[Reading]) -> bool:
        """Raises if the readings of a switching test depend on earlier beams: a stale meter, or AGC."""
        response = self._response(pair, readings)
        if response.late_share:  # a signal that fails or jumps during the test looks the same, but only once
            response = self._response(pair, self._switch(pair))
        if response.late_share > 0:
            raise _stale(response.late_share)
        if response.late_share < 0:
            raise agc_error()
        return response.follows

    def _follows_on_average(self, pair: Pair, readings: list[Reading]) -> bool:
        """A weak signal that shows promise gets a few more switching tests."""
        rounds = [_amplitudes(readings)]
        while len(rounds) < _MOST_SWITCHINGS and not self._is_slow:
            mean = np.mean(rounds, axis=0)
            if mean[SWITCHING == 1].mean() <= _PROMISING * mean[SWITCHING == 0].mean():
                break
            rounds.append(_amplitudes(self._switch(pair)))
            if (response := fit_response(np.mean(rounds, axis=0))).follows:
                return not response.late_share
        return False

    def _response(self, pair: Pair, readings: list[Reading]) -> Response:
        response = fit_response(_amplitudes(readings))
        if response.late_share or response.is_tidy:
            return response
        return compare_with_held(_amplitudes(readings), *self._held_amplitudes(pair)) or response

    def _held_amplitudes(self, pair: Pair) -> tuple[Reals, Reals]:
        """Of the strong beam and the weak, once any average or queue has caught up."""
        settled = []
        for beam in (*pair, *pair):
            self._play_for_meter(beam)
            time.sleep(_CATCH_UP_S)
            settled.append(_amplitudes(self._extra_readings(beam[[0] * _CATCH_UP_READINGS]))[-3:])
        return np.concatenate(settled[::2]), np.concatenate(settled[1::2])

    def _judge_phase(self, strong_readings: list[Reading]) -> None:
        if not self._meter.is_coherent:
            return
        phasors = np.exp(1j * np.angle([reading.field or 0 for reading in strong_readings]))
        self.is_coherent = bool(abs(phasors.mean()) > _STEADY_PHASE)
        self._note("phase", {"is_steady": self.is_coherent})

    def confirm(self, best: Beams, weak_beams: list[Beams]) -> None:
        for weak in self._beamformer.differing_on_the_board(best, weak_beams):
            pair = Pair(best, weak)
            follows = self._follows(pair, readings := self._switch(pair))
            strong, low = (np.mean(_amplitudes(readings)[side == SWITCHING] ** 2) for side in (1, 0))
            # Noise alone passes one test now and then, though only with little contrast.
            if follows and (strong > 2 * low or self._follows(pair, self._switch(pair))):
                self._note("verification", {"high_power": float(strong), "low_power": float(low)})
                return
        if self.pair is not None and self._follows(self.pair, self._switch(self.pair)):
            raise no_better()
        retaking(partial(self.leave, best), self._note)  # a read-back that fails is the likelier cause
        raise no_signal()


def _amplitudes(readings: list[Reading]) -> Reals:
    return np.sqrt([reading.power for reading in readings])


def _stale(share: float) -> SignalError:
    what = (
        "hands back the previous beam's reading" if share > 0.8 else "mixes previous beams into each reading"
    )
    return SignalError(
        f"The meter {what}, so its readings are stale.",
        "Trigger a fresh reading each time and wait for it, turn averaging off, and discard buffered "
        "samples. If it is the board that settles late, give meter.settle_s.",
    )


def _wrong_unit(slope: float, contrast_db: float | None) -> SignalError:
    cause = f"The meter's readings change by about {slope:+.2g} dB for each true decibel."
    if contrast_db is not None:
        cause = f"The contrast between beams is {contrast_db:.1f} dB, far too small for this array. {cause}"
    return SignalError(
        cause,
        'Check the meter\'s unit, and that it is not saturated. A log detector needs unit = "db" in its '
        "profile's reply, with its slope and its sign as per_db. read_power() must return linear power.",
    )


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
