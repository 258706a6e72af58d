"""Finding a strong beam and a weak one, and with them the signal and its delay. It tries ever harder."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nfhil.acquire.beamformer import Beamformer, Pair
from nfhil.acquire.fading import WATCH_S, fading_db
from nfhil.acquire.rig import agc_error
from nfhil.acquire.stream.agc import (
    has_agc_between_packets,
    has_agc_droop,
    has_dc_transients,
    may_have_agc,
    strongest_dc_transient,
)
from nfhil.acquire.stream.bands import powers_in, ranked_candidates, spectrum_parts
from nfhil.acquire.stream.bursts import longest_period
from nfhil.acquire.stream.survey import Survey, survey
from nfhil.acquire.stream.switching import Effort, Recording, Switcher
from nfhil.codebook.beams import Beams
from nfhil.devices.interfaces import Stream
from nfhil.devices.radio.settings import ReceiverSettings
from nfhil.errors import SignalError
from nfhil.model.types import Reals

QUICK, THOROUGH = Effort(dwell_s=0.03, horizon_s=0.3), Effort(dwell_s=0.12, horizon_s=2.0, block_scale=4)
BY_INDEX = replace(QUICK, outlasts_bursts=False)
LONG_BURST_S = 0.04  # from here on, beams that outlast the bursts make the set-up several times as long
_STEADY_DB = 0.5
_SWEEP_DWELL_SHARE = 0.3
_HORIZON_MARGIN_S = 0.08
_AGC_DWELL_S = 0.35
_LISTEN_S = 1.5  # for a transmitter whose packets are rarer than the beams of a thorough search


class SignalFinder:
    """Its methods raise `InvalidReading` if a device fails while they run."""

    def __init__(self, beamformer: Beamformer, stream: Stream, settings: ReceiverSettings) -> None:
        self._beamformer, self._stream, self._settings = beamformer, stream, settings
        self.switcher = Switcher(beamformer, stream, settings)
        self.pair: Pair | None = None
        self.effort = QUICK  # what it took last time
        self.fading_db = 0.0  # the most that the level has been seen to swing under one beam
        self.is_steady = True  # whether each turn of a strong beam has read as the others did
        self._found: Survey | None = None  # by the last switching that showed
        self._unseen_since_s = -math.inf
        self._gain_tested_at: int | None = None  # the count of beams when it last proved to be fixed

    def find(self) -> Survey | None:
        """With the pair that served before; or, since the scene may have changed, with a new one."""
        if self.pair is not None and (found := self.switch(self.pair, self.effort)):
            return found
        tried = None
        for effort in self._efforts():
            for tried, horizon_s in self._likely_pairs(effort):
                if found := self.switch(tried, replace(effort, horizon_s=horizon_s)):
                    self.pair, self.effort = tried, effort
                    return found
        if tried is not None:
            self.require_fixed_gain(tried, THOROUGH.horizon_s)
        return None

    def switch(self, pair: Pair, effort: Effort, dwell_share: float = 1.0) -> Survey | None:
        """None if the power does not follow the switching. It leaves the strong beam on."""
        began_s = time.perf_counter()
        # If the last switching did not show, it may show now. This one then follows, that much later.
        unseen_s = began_s - self._unseen_since_s
        extra_s = unseen_s if unseen_s < THOROUGH.horizon_s else 0.0
        beams = Beams.join([*pair] * 4 + [pair.strong])
        recording = self.switcher.record(
            beams, replace(effort, horizon_s=effort.horizon_s + extra_s), dwell_share
        )
        status = self._stream.status()
        found = survey(recording, self._settings, status)
        if found is None:
            _require_off_dc(recording)
        elif not effort.outlasts_bursts and found.timing.guard_s - found.timing.earliest_s > status.burst_s:
            found = None  # its edges scatter with the bursts, and so few will not have shown their extremes
        else:
            self._found = found
            self.is_steady &= _scatter_db(recording, found) < _STEADY_DB
        if self._gain_tested_at is None and may_have_agc(recording, found):
            self.require_fixed_gain(pair, effort.horizon_s)
        if extra_s and found is not None and found.timing.earliest_s > effort.horizon_s:
            found = None
        self._unseen_since_s = began_s if found is None else -math.inf
        return found

    def confirm(
        self, pair: Pair, guard_s: float, *, thorough: bool = False, dwell_share: float = 1.0
    ) -> Survey | None:
        """The same, where the delay is known already."""
        effort = THOROUGH if thorough and self.effort.dwell_s < THOROUGH.dwell_s else self.effort
        return self.switch(
            pair, replace(effort, horizon_s=guard_s + (1 if thorough else _HORIZON_MARGIN_S)), dwell_share
        )

    def require_fixed_gain(self, pair: Pair, horizon_s: float) -> None:
        if self._gain_tested_at == self.switcher.beams_played:
            return
        effort = Effort(max(_AGC_DWELL_S, self.effort.dwell_s), horizon_s)
        recording = self.switcher.record(Beams.join([*pair, *pair, pair.strong]), effort)
        found = survey(recording, self._settings, self._stream.status())
        if found is None:
            _require_off_dc(recording)
        if has_agc_between_packets(recording, found):
            raise agc_error()
        # Fading can keep step with a few changes of beam by chance, but it goes on under one beam.
        if has_agc_droop(recording) and has_agc_droop(recording, self.fading_db or self.watch(pair.strong)):
            raise agc_error()
        self._gain_tested_at = self.switcher.beams_played

    def watch(self, beam: Beams) -> float:
        """Hold a beam, and give `fading_db`."""
        found = self._found
        skipped_s = found.timing.guard_s if found else QUICK.horizon_s
        recording = self.switcher.record(beam, Effort(WATCH_S + skipped_s, 0, self.effort.block_scale))
        bins = np.ones(recording.spectra.shape[1], bool)
        if found and len(found.signal.band.bins) == len(bins):
            bins = found.signal.band.bins
        powers = powers_in(recording.spectra, bins)[
            round((skipped_s + recording.lead_s) / recording.step_s) :
        ]
        if found and found.signal.bursts.gap_s:
            powers = _packet_levels(powers, round(found.signal.window_s / recording.step_s))
        self.fading_db = max(self.fading_db, fading_db(powers))
        return self.fading_db

    def _efforts(self) -> Iterator[Effort]:
        status = self._stream.status()
        if status.is_indexed and status.burst_s > LONG_BURST_S:
            yield BY_INDEX
        yield QUICK
        time.sleep(THOROUGH.horizon_s - QUICK.horizon_s)  # the beams so far may still be on their way
        yield THOROUGH
        scattered = self._beamformer.trial_beams(8)[-1]
        recording = self.switcher.record(scattered, Effort(_LISTEN_S, horizon_s=0))
        traces = (
            recording.trace(powers_in(recording.spectra, bins)) for bins in spectrum_parts(recording, None)
        )
        if period := max(longest_period(trace.amplitudes) for trace in traces):
            yield replace(THOROUGH, dwell_s=3.5 * period * recording.step_s, block_scale=1)

    def _likely_pairs(self, effort: Effort) -> Iterator[tuple[Pair, float]]:
        """Each with the longest delay to look for. An interferer may have chosen the first by chance."""
        beams = self._beamformer.trial_beams(16 if effort is THOROUGH else 8)
        # There and back: no shift then puts both of a beam's turns on another beam's.
        order = np.concatenate([np.arange(len(beams)), np.arange(len(beams))[::-1]])
        recording = self.switcher.record(beams[order], effort, _SWEEP_DWELL_SHARE)
        fits = [candidate.fit for candidate in ranked_candidates(recording, order, self._settings.tone_hz)]
        best = fits[0]
        horizon_s = (
            max(best.delay * recording.step_s - recording.lead_s, 0) + _HORIZON_MARGIN_S + effort.dwell_s
        )
        yield Pair.of(beams, best.levels), horizon_s
        if (changed := strongest_dc_transient(recording)) is not None:  # then the levels say nothing
            yield Pair(beams[order[changed]], beams[order[changed - 1]]), effort.horizon_s
        other = next((fit for fit in fits if fit.levels.argmax() != best.levels.argmax()), best)
        if effort in (BY_INDEX, QUICK):
            yield (
                Pair.of(beams, (other if other.clarity > best.clarity / 4 else best).levels),
                effort.horizon_s,
            )


def _require_off_dc(recording: Recording) -> None:
    if has_dc_transients(recording):
        raise SignalError(
            "The tone is at DC (0 Hz), where the radio's DC correction takes it out: each change of beam "
            "gives only a brief pulse.",
            "Tune the radio off the tone, by about an eighth of the sample rate.",
        )


def _scatter_db(recording: Recording, found: Survey) -> float:
    """Between the turns of the strong beam, less what noise explains."""
    trace = recording.trace(powers_in(recording.spectra, found.signal.band.bins))
    turns = trace.dwells(found.delay_in(recording), 0, 0.8)[::2]
    share = 0.98 if found.signal.bursts.gap_s else 0.5
    levels = np.maximum([np.quantile(trace.amplitudes[turn], share) for turn in turns], 1e-150)
    steps = min(turn.stop - turn.start for turn in turns)
    noise_db = 20 * np.log10(1 + found.signal.bursts.relative_spread / math.sqrt(steps))
    return float(np.ptp(20 * np.log10(levels)) - 5 * noise_db)


def _packet_levels(powers: Reals, steps: int) -> Reals:
    """The strongest power within so many steps of each."""
    return np.lib.stride_tricks.sliding_window_view(np.nan_to_num(powers), min(steps, len(powers))).max(
        axis=1
    )
