"""Readings from a board and a meter: set a beam, then ask."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from nfhil.acquire.beamformer import Beamformer, Pair
from nfhil.acquire.freshness import SWITCHING, Response, compare_with_held, fit_response, levels_despite_lag
from nfhil.acquire.rig import (
    BoardRig,
    Reading,
    agc_error,
    no_better,
    no_signal,
    retaking,
    since_1970,
    with_retakes,
)
from nfhil.codebook.beams import Beams
from nfhil.devices.meters.driver import MeterDriver
from nfhil.errors import SignalError
from nfhil.model.types import Reals

_TRIAL_BEAMS, _REPEATS = 8, 4
_CATCH_UP_S, _CATCH_UP_READINGS = 0.4, 10
_STEADY_PHASE = 0.9  # the amplitude of the mean of unit phasors
_FOUND = "The meter follows the beam, and its readings are fresh."
_NOT_FOUND = "Wide beams gave no clear signal, so only the final check could test the meter."


class MeterRig(BoardRig):
    def __init__(self, beamformer: Beamformer, meter: MeterDriver, settle_s: float) -> None:
        super().__init__(beamformer)
        self._meter, self._settle_s = meter, settle_s
        self._is_set_up = False

    @property
    def is_ready(self) -> bool:
        return self._is_set_up

    def set_up(self) -> None:
        """A signal too weak for wide beams is no error yet: a focused beam may find it."""
        beams = self._beamformer.trial_beams(_TRIAL_BEAMS)
        self._meter.adjust(map(self._play_for_meter, beams))
        order = np.concatenate([np.arange(len(beams)), np.random.default_rng(0).permutation(len(beams))])
        amplitudes = _amplitudes(self._extra_readings(beams[order]))
        pair = Pair.of(beams, levels_despite_lag(amplitudes, order))
        readings = self._switch(pair)
        if self._follows(pair, readings):
            self.pair = pair
        elif np.ptp(amplitudes) == 0:
            raise no_signal()
        self._judge_phase(
            [reading for reading, is_strong in zip(readings, SWITCHING, strict=True) if is_strong]
        )
        self.hears_signal = self.pair is not None
        self._note("signal", {"words": _FOUND if self.pair else _NOT_FOUND})
        self._is_set_up = True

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
        self._setup_readings += _REPEATS
        self._play(beam)
        readings = [self._measure() for _ in range(_REPEATS)]
        self._beamformer.require_holding(beam)
        return readings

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
            if self._follows(Pair(best, weak), readings := self._switch(Pair(best, weak))):
                strong, low = (np.mean(_amplitudes(readings)[side == SWITCHING] ** 2) for side in (1, 0))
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
