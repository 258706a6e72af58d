"""Finding a strong beam and a weak one, and with them the signal and its delay. It tries ever harder."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nfhil.acquire.beamformer import Beamformer, Pair
from nfhil.acquire.rig import agc_error
from nfhil.acquire.stream.agc import has_agc_droop
from nfhil.acquire.stream.bands import powers_in, ranked_candidates, spectrum_parts
from nfhil.acquire.stream.bursts import longest_period
from nfhil.acquire.stream.survey import Survey, survey
from nfhil.acquire.stream.switching import Effort, Switcher
from nfhil.codebook.beams import Beams
from nfhil.devices.interfaces import Stream
from nfhil.devices.radio.settings import ReceiverSettings

QUICK, THOROUGH = Effort(dwell_s=0.03, horizon_s=0.3), Effort(dwell_s=0.12, horizon_s=2.0, block_scale=4)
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
        # A slow average in a flowgraph droops too, so it takes a longer test to name AGC.
        if self._gain_tested_at is None and has_agc_droop(recording):
            self.require_fixed_gain(pair, effort.horizon_s)
        found = survey(recording, self._settings, self._stream.status())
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
        if has_agc_droop(self.switcher.record(Beams.join([*pair, *pair, pair.strong]), effort)):
            raise agc_error()
        self._gain_tested_at = self.switcher.beams_played

    def _efforts(self) -> Iterator[Effort]:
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
        other = next((fit for fit in fits if fit.levels.argmax() != best.levels.argmax()), best)
        if effort is QUICK:
            yield (
                Pair.of(beams, (other if other.clarity > best.clarity / 4 else best).levels),
                effort.horizon_s,
            )
