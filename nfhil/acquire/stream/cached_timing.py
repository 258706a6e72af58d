"""A stream rig that starts a short search at once, on the signal and latency that the bench had last time.

Such readings are unverified. They count only if the set-up, measured after them, would have gated them no
more strictly, and gives the same powers from their samples. The final check does that measuring anyway.
"""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nfhil.acquire.beamformer import Beamformer, Pair
from nfhil.acquire.rig import SetUpChanged, retaking
from nfhil.acquire.stream.bands import Band
from nfhil.acquire.stream.bursts import BurstTiming
from nfhil.acquire.stream.detector import Detector, Signal
from nfhil.acquire.stream.spectrum import TONE_HALF_WIDTH, Blocking
from nfhil.acquire.stream.stream_rig import StreamRig
from nfhil.acquire.stream.survey import Survey, Timing
from nfhil.acquire.stream.switching import Effort
from nfhil.codebook.beams import Beams
from nfhil.devices.interfaces import InvalidReading, Stream
from nfhil.devices.radio.settings import ReceiverSettings
from nfhil.errors import InputError
from nfhil.files.atomic import replacing
from nfhil.files.locate import cache_folder
from nfhil.version import __version__

_AGREEMENT = 0.02  # of the strongest amplitude
_SHARP_EDGE_S, _BRISK_DWELL_SHARE = 0.012, 0.8  # beams that change quickly need not be held as long
_WINDOW_SLACK = 1.1  # the gaps between a transmitter's packets never measure quite the same
_BENCHES_KEPT = 64
_MOST_CHANGES = 1  # a bench whose delay changed more often in a row is measured first, until it is steady
_ALLOWANCE_S, _ALLOWANCE_SHARE = 0.0015, 0.25  # of the time from `earliest_s` to `guard_s`


class _Window(NamedTuple):
    samples: np.ndarray
    moment_s: float
    power: float


class _Cached(NamedTuple):
    survey: Survey  # its timing is widened, so that the next measurement of the same bench fits inside
    effort: Effort  # what it took to see the signal
    changes: int  # how many runs in a row have found another delay than the run before


class CachingRig(StreamRig):
    """`bench` is any text that tells this bench from others."""

    def __init__(
        self, beamformer: Beamformer, stream: Stream, settings: ReceiverSettings, bench: str
    ) -> None:
        super().__init__(beamformer, stream, settings)
        key = hashlib.sha256(repr((__version__, bench, beamformer.board.identity)).encode())
        self._path = cache_folder() / "benches" / f"{key.hexdigest()[:24]}.json"
        self._unverified: list[_Window] | None = None  # None unless it goes by the cache
        self._cached: _Cached | None = None
        with suppress(OSError, ValueError, TypeError, KeyError):
            self._cached = _from_json(json.loads(self._path.read_bytes()))

    def set_up(self) -> None:
        super().set_up()
        if self.timekeeper.found is not None:
            self._store(self.timekeeper.found)

    def use_cached_timing(self) -> None:
        cached = self._cached
        if (
            cached
            and cached.changes <= _MOST_CHANGES
            and self._settings.guard_s is None
            and self._can_overlap
        ):
            self.timekeeper.finder.effort = cached.effort
            self.timekeeper.go_by(cached.survey)
            self._adopt(cached.survey.signal, is_cached=True)
            self._unverified = []

    def confirm_cached_timing(self) -> None:
        self._require_supported_by(retaking(self.timekeeper.find, self._note))

    def drop_cached_timing(self) -> None:
        if self._unverified is not None:
            self._setup_readings += len(self._unverified)
            self._unverified, self._is_set_up = None, False
            self.timekeeper.forget()

    def look_for_fading(self, strong: Beams, *, has_moved: bool) -> None:
        super().look_for_fading(strong, has_moved=has_moved)
        if self.fading_db:  # the next run must be set up first, so that it can take the fading out
            with suppress(OSError):
                self._path.unlink()

    def agrees_with(self, cached_timing: Mapping[str, float]) -> bool:
        if (found := self.timekeeper.found) is None:
            return False
        tone_hz, was_hz = found.signal.tone_hz, cached_timing.get("tone_hz")
        if tone_hz is None or was_hz is None:
            is_same_tone = tone_hz is was_hz
        else:
            is_same_tone = abs(tone_hz - was_hz) < (TONE_HALF_WIDTH + 1) * found.signal.blocking.bin_hz
        timing = Timing(cached_timing["guard_s"], cached_timing["earliest_s"])
        return is_same_tone and _gates_as_strictly(timing, cached_timing["window_s"], found)

    def _power(self, samples: np.ndarray, moment_s: float) -> float:
        if self._unverified is None:
            return super()._power(samples, moment_s)
        try:
            power = super()._power(samples, moment_s)
        except InvalidReading:  # the noise is not as it was, which AGC would explain as well as a burst
            raise _differs() from None
        self._unverified.append(_Window(samples, moment_s, power))
        return power

    def confirm(self, best: Beams, weak_beams: list[Beams]) -> None:
        if self._unverified is None:
            super().confirm(best, weak_beams)
            return
        finder, timing = self.timekeeper.finder, self.timekeeper.timing
        share = _BRISK_DWELL_SHARE if timing.guard_s - timing.earliest_s < _SHARP_EDGE_S else 1.0
        switches = (
            partial(finder.confirm, Pair(best, weak), timing.guard_s, dwell_share=share)
            for weak in self._beamformer.differing_on_the_board(best, weak_beams)
        )
        surveys = (retaking(switch, self._note) for switch in switches)
        self._require_supported_by(next(filter(None, surveys), None))
        self._warn_of_rate()

    def _require_supported_by(self, found: Survey | None) -> None:
        keeper, status = self.timekeeper, self._stream.status()
        if found is None or not keeper.is_current(status):
            raise _differs()
        used = Timing(keeper.timing.guard_s - keeper.clock_correction_s(status), keeper.timing.earliest_s)
        if not (
            _gates_as_strictly(used, self.signal.window_s, found) and _read_alike(self._unverified, found)
        ):
            raise _differs()
        self._unverified = None
        self._note("verification", vars(found.timing))
        self._store(found)
        keeper.go_by(found)
        self._adopt(found.signal)

    def _store(self, found: Survey) -> None:
        last = self._cached
        changes = 0 if last is None or last.survey.timing.covers(found.timing) else last.changes + 1
        content = {**asdict(found), "effort": asdict(self.timekeeper.finder.effort), "changes": changes}
        with suppress(InputError, OSError):  # a read-only cache only costs time
            with replacing(self._path, durable=False) as file:
                file.write(json.dumps(content, default=lambda array: array.tolist()).encode())
            by_age = sorted(self._path.parent.glob("*.json"), key=lambda path: path.stat().st_mtime)
            for path in by_age[:-_BENCHES_KEPT]:
                path.unlink()


def _differs() -> SetUpChanged:
    return SetUpChanged("The signal or its delay may differ from the last run's.", "Measure them first.")


def _gates_as_strictly(timing: Timing, window_s: float, found: Survey) -> bool:
    return timing.covers(found.timing) and found.signal.window_s <= _WINDOW_SLACK * window_s


def _read_alike(windows: list[_Window] | None, found: Survey) -> bool:
    """Backwards in time, so that a tone that wanders is followed from where it has just been found."""
    if not windows:
        return True
    detector = Detector(found.signal, -windows[-1].moment_s - 1)
    try:
        again = np.sqrt([detector.power(window.samples, -window.moment_s) for window in reversed(windows)])
    except InvalidReading:
        return False
    first = np.sqrt([window.power for window in reversed(windows)])
    return bool((abs(again - first) <= _AGREEMENT * again.max()).all())


def _from_json(content: dict[str, Any]) -> _Cached:
    stored, timing = content["signal"], Timing(**content["timing"])
    band = Band(**{name: values and np.array(values) for name, values in stored["band"].items()})
    parts = {
        "blocking": Blocking(**stored["blocking"]),
        "band": band,
        "bursts": BurstTiming(**stored["bursts"]),
    }
    # The radio's gain may be another by now, so the noise floor is left for the first reading to show.
    signal = Signal(**stored | parts | {"quiet_bins": np.array(stored["quiet_bins"]), "noise_floor": None})
    allowance_s = _ALLOWANCE_S + _ALLOWANCE_SHARE * (timing.guard_s - max(timing.earliest_s, 0))
    timing = replace(timing, guard_s=timing.guard_s + allowance_s, earliest_s=timing.earliest_s - allowance_s)
    return _Cached(Survey(signal, timing), Effort(**content["effort"]), int(content["changes"]))
