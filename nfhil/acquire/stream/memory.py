"""What the last run found out about a bench's signal and delay. It lies in the cache, and is only a hint."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from nfhil.acquire.stream.bands import Band
from nfhil.acquire.stream.rhythm import Rhythm
from nfhil.acquire.stream.signal import Signal
from nfhil.acquire.stream.spectrum import Blocking
from nfhil.acquire.stream.survey import Survey, Timing
from nfhil.acquire.stream.switching import Effort
from nfhil.bench.load import Bench
from nfhil.errors import InputError
from nfhil.files.atomic import replacing
from nfhil.files.locate import cache_folder
from nfhil.version import __version__

_BENCHES_KEPT = 64
_MOST_CHANGES = 1  # a bench whose delay changed more often in a row is measured first, until it is steady
_ALLOWANCE_S, _ALLOWANCE_SHARE = 0.0015, 0.25  # of the time from `earliest_s` to `guard_s`


class Recollection(NamedTuple):
    survey: Survey  # its timing is widened, so that the next measurement of the same bench fits inside
    effort: Effort  # what it took to see the signal
    changes: int  # how many runs in a row have found another delay than the run before


class BenchMemory:
    def __init__(self, bench: Bench, board_identity: str) -> None:
        devices = bench.settings.model_dump(include={"board", "receiver", "digital"})
        key = hashlib.sha256(repr((__version__, bench.identity, board_identity, devices)).encode())
        self._path = cache_folder() / "benches" / f"{key.hexdigest()[:24]}.json"
        self._last: Recollection | None = None
        with suppress(OSError, ValueError, TypeError, KeyError):
            self._last = _recollection(json.loads(self._path.read_bytes()))

    def recall(self) -> Recollection | None:
        return self._last if self._last is not None and self._last.changes <= _MOST_CHANGES else None

    def keep(self, found: Survey, effort: Effort) -> None:
        last = self._last
        changes = 0 if last is None or last.survey.timing.covers(found.timing) else last.changes + 1
        content = {**asdict(found), "effort": asdict(effort), "changes": changes}
        with suppress(InputError, OSError):  # a read-only cache only costs time
            with replacing(self._path, durable=False) as file:
                file.write(json.dumps(content, default=lambda array: array.tolist()).encode())
            by_age = sorted(self._path.parent.glob("*.json"), key=lambda path: path.stat().st_mtime)
            for path in by_age[:-_BENCHES_KEPT]:
                path.unlink()


def _recollection(content: dict[str, Any]) -> Recollection:
    stored, timing = content["signal"], Timing(**content["timing"])
    band = Band(**{name: values and np.array(values) for name, values in stored["band"].items()})
    parts = {"blocking": Blocking(**stored["blocking"]), "band": band, "rhythm": Rhythm(**stored["rhythm"])}
    # The radio's gain may be another by now, so the noise floor is left for the first reading to show.
    signal = Signal(**stored | parts | {"quiet_bins": np.array(stored["quiet_bins"]), "noise_floor": None})
    allowance_s = _ALLOWANCE_S + _ALLOWANCE_SHARE * (timing.guard_s - max(timing.earliest_s, 0))
    timing = replace(timing, guard_s=timing.guard_s + allowance_s, earliest_s=timing.earliest_s - allowance_s)
    return Recollection(Survey(signal, timing), Effort(**content["effort"]), int(content["changes"]))
