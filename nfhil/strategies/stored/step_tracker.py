"""Keeping a stored beam on a moving receiver, by step tracking: read to each side, and move to the strongest.

Every probe is also the beam in force. In an outage it searches afresh, and looks back at the last beam now
and then.
"""

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from nfhil.codebook.stored import StoredBeams
from nfhil.inference.evidence import Evidence
from nfhil.inference.outcome import Estimate
from nfhil.inference.stored_powers import LOBE, StoredPowers
from nfhil.model.types import Integers, Reals
from nfhil.strategies.protocol import Aim, Moment, State, Task, TimedReading, Tracker
from nfhil.strategies.stages.watchdog import Watchdog
from nfhil.strategies.stored.searches import coarse_to_fine, match_table

_STEP = 0.3  # of the lobe's radius, which costs about half a decibel
_FADED = 0.12  # of the usual power: the beam may be on a sidelobe
_COSTLY, _RESTS = 0.6, 3  # while both sides read below this share, it stays for so many more readings
_USUAL_S = 1.0  # the time constant of the usual power
_FORGETTING_S = 2.0  # in an outage, what counts as found halves in this time
_LOOK_BACK_EVERY = 6  # readings
_TABLE_READINGS = 32


def step_tracking(task: Task) -> Tracker:
    tracker = _StepTracker(task)
    while True:
        yield from tracker.find()
        yield from tracker.follow()


class _StepTracker:
    def __init__(self, task: Task) -> None:
        assert isinstance(task.array, StoredBeams)
        self._task, self._array, self._aims = task, task.array, task.array.geometry.aims
        self._state: State = "finding"
        self._cause: State | None = None
        self._estimate: Estimate | None = None
        self._row: int | None = None  # of the beam for the receiver
        self._usual, self._radius, self._now_s = 0.0, 0.0, 0.0
        self._watchdog: Watchdog | None = None
        self._first: list[TimedReading] = []  # they show the watchdog the usual rate
        self._has_missed = False

    def find(self) -> Generator[Aim, Moment, None]:
        """Search until a beam stands out, twice, and is not far weaker than the receiver used to be."""
        last, since_s = self._row, self._now_s

        def is_enough(power: float) -> bool:
            return power > 2 * _FADED * self._usual * 0.5 ** max(
                (self._now_s - since_s) / _FORGETTING_S - 1, 0
            )

        while True:
            powers = yield from self._search()
            if powers is None:
                break
            row, aim = int(powers.of_beam.argmax()), powers.best_aim
            null = int(self._array.null_beam(self._array.rows([row])).weights[0].real.argmax())
            *strong, weak, other_weak = yield from self._read(np.array([row, row, null, null]))
            is_steady = min(strong) > max(LOBE * powers.of_beam[row], (weak + other_weak) / 2 / LOBE)
            if is_steady and is_enough(min(strong)):
                self._row, self._usual, self._radius = row, float(np.mean(strong)), powers.lobe_radius(aim)
                break
        assert self._row is not None
        if last is not None:
            moved = self._aims.distances(self._aims.of_beam[last])[self._aims.of_beam[self._row]]
            self._cause = "lost" if self._state == "lost" or moved > max(2 * self._radius, 2) else "blocked"

    def _search(self) -> Generator[Aim, Moment, StoredPowers | None]:
        """None if the last beam came back meanwhile."""
        has_table = self._array.geometry.is_measured
        task = replace(self._task, evidence=Evidence(), budget=_TABLE_READINGS if has_table else None)
        search, powers = (match_table if has_table else coarse_to_fine)(task), StoredPowers(self._aims)
        probes, unwatched = next(search), 0
        while True:
            rows, answer = probes.beams.weights.real.argmax(axis=1), []
            for first in range(0, len(rows), _LOOK_BACK_EVERY):
                answer.append((yield from self._read(rows[first : first + _LOOK_BACK_EVERY])))
                unwatched += len(answer[-1])
                if self._row is not None and unwatched >= _LOOK_BACK_EVERY:
                    (power,), unwatched = (yield from self._read(np.array([self._row]))), 0
                    if power > 2 * _FADED * self._usual:
                        return None
            task.evidence.add(probes.beams, read := np.concatenate(answer))
            powers.add(rows, read)
            try:
                probes = search.send(read)
            except StopIteration:
                return powers

    def follow(self) -> Generator[Aim, Moment, None]:
        """Until the signal fades, or the readings stop for a while."""
        assert self._row is not None
        aims, stride, rests, self._has_missed = self._aims, 1, 0, False
        point = aims.points[aims.of_beam[self._row]]
        while True:
            aim, since_s = int(aims.of_beam[self._row]), self._now_s
            self._state, self._estimate = "locked", Estimate.at(point)
            step = stride * max(_STEP * self._radius, aims.distances(aim)[aims.neighbours(aim)[1]])
            rows = np.append(aims.beam[aims.around(aim, step)], self._row)
            powers = (yield from self._read(np.append(rows, [self._row] * rests).astype(int)))[: len(rows)]
            if self._has_missed or powers.max() < _FADED * self._usual:
                self._state, self._estimate = "lost" if self._has_missed else "blocked", None
                return
            stride = 1 if powers.max() < 1.3 * powers[-1] else 2  # the receiver is getting away
            rests = _RESTS * (powers[:-1].max() < _COSTLY * powers[-1])
            self._row = int(rows[powers.argmax()])
            point = np.average(aims.points[aims.of_beam[rows]], axis=0, weights=powers**2 + 1e-300)
            self._usual *= (powers.max() / self._usual) ** -math.expm1((since_s - self._now_s) / _USUAL_S)

    def _read(self, rows: Integers) -> Generator[Aim, Moment, Reals]:
        """Readings come late, and an invalid one never does. A beam that was passed over is played again."""
        beams, powers = list(self._array.rows(rows)), np.full(len(rows), np.nan)
        resting = self._array.rows([rows[-1] if self._row is None else self._row])
        due, in_flight = list(range(len(rows))), list[int | None]()
        while np.isnan(powers).any():
            in_flight.append(index := due.pop(0) if due else None)
            beam = resting if index is None else beams[index]
            moment = yield Aim(beam, self._state, self._estimate, self._cause, focused=resting)
            self._watch(moment)
            for reading in moment.readings:
                while in_flight and any(reading.beam is each for each in (*beams, resting)):
                    index = in_flight.pop(0)
                    if reading.beam is (resting if index is None else beams[index]):
                        if index is not None:
                            powers[index] = reading.power
                        break
                    due += [] if index is None else [index]
        return powers

    def _watch(self, moment: Moment) -> None:
        self._now_s = moment.now_s
        if self._watchdog is None:
            self._first += moment.readings
            self._watchdog = Watchdog(self._first, moment.now_s) if len(self._first) > 3 else None
        elif self._watchdog.has_missed(moment):
            self._has_missed, self._estimate = True, None
            self._state = "lost" if self._state == "locked" else self._state
