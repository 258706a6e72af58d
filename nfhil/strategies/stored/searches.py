"""Finding the best stored beam: by a sweep, from coarse to fine, or by matching a measured table."""

import math
from collections.abc import Generator

import numpy as np

from nfhil.codebook.frontend import FrontEnd
from nfhil.codebook.stored import StoredBeams
from nfhil.errors import InputError
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.inference.stored_checks import fits_table
from nfhil.inference.stored_powers import LOBE, StoredPowers, rows_of
from nfhil.inference.table_match import TableMatch
from nfhil.model.types import Integers, Reals
from nfhil.strategies.protocol import Probes, Search, Strategy, Task
from nfhil.warning import RunWarning

_FIRST_AIMS = 8
_BATCH = 256
_REPEATS = 3  # of the best beam, which show the noise
_MOST_RIVALS, _FAINT_RIVAL = 3, 0.12  # a main lobe's sidelobes lie below that share
_FOUND_GAIN, _FLANK_GAIN = 0.97, 0.45
_MOST_MATCHING, _FEWEST_MATCHING, _MOST_FINISHING = 96, 12, 8

Reading = Generator[Probes, Reals, None]


def suited_to(array: FrontEnd, strategy: Strategy) -> Strategy:
    """On stored beams, nfhil's strategies are those of this module. A user's own is left as it is."""
    name = getattr(strategy, "__name__", "")
    is_shipped = getattr(strategy, "__module__", "").startswith("nfhil.strategies.")
    if not isinstance(array, StoredBeams) or not is_shipped or strategy.__module__ == __name__:
        return strategy
    best = match_table if array.geometry.is_measured else coarse_to_fine
    known: dict[str, Strategy] = {"exhaustive": sweep, "hierarchical": coarse_to_fine, "adaptive": best}
    if name not in known:
        raise InputError(
            f"'{name.replace('_', '-')}' forms its own beams, and this board only recalls stored ones.",
            f"Choose from: {', '.join(known)}.",
        )
    return known[name]


class _Reader:
    """Reads beams for a search, and keeps their powers beside those that the task came with."""

    def __init__(self, task: Task) -> None:
        assert isinstance(task.array, StoredBeams)
        self.array, self.aims, self.planned = task.array, task.array.geometry.aims, task.budget
        has_evidence = task.evidence.count > 0
        self.powers = (
            StoredPowers.of(self.aims, task.evidence.readings()) if has_evidence else StoredPowers(self.aims)
        )

    def beams(self, rows: Integers, stage: str, times: int = 1) -> Reading:
        """Those that have not yet been read so many times."""
        rows = np.array([row for row in rows if self.powers.count(row) < times], int)
        for first in range(0, len(rows), _BATCH):
            batch = rows[first : first + _BATCH]
            points = self.aims.points[self.aims.of_beam[batch]]
            self.powers.add(batch, (yield Probes(self.array.rows(batch), stage, points, self.planned)))

    def at(self, aims: Integers, stage: str) -> Reading:
        return self.beams(self.aims.beam[aims], stage)

    def climb(self, aim: int, radius: float, finest: float) -> Generator[Probes, Reals, int]:
        """A compass search, whose step halves from `radius` to `finest`. Gives the aim where it ends."""
        while radius >= finest and len(ring := self.aims.around(aim, radius)):
            yield from self.at(ring, "fine")
            candidates = np.append(aim, ring)
            aim, radius = int(candidates[self.powers.of_aim[candidates].argmax()]), radius / 2
        return aim

    def lobe_spans(self, radius: float) -> Generator[Probes, Reals, bool]:
        """Whether the strongest lobe reaches so far to each side of its peak."""
        yield from self.climb(self.powers.best_aim, radius, radius / 2)
        peak = self.powers.best_aim
        yield from self.at(ring := self.aims.around(peak, radius), "fine")
        reach = self.aims.distances(peak)[ring].min(initial=np.inf)
        return bool(peak == self.powers.best_aim and self.powers.lobe_radius(peak) >= reach)

    def finish(self) -> Search:
        """Read the best beam's neighbours. The strong ones are read twice, and so is any that shares a side.

        The second reading evens out noise, and mends a dropout that hid the main lobe.
        """
        settled: set[int] = set()
        while (aim := self.powers.best_aim) not in settled:
            settled.add(aim)
            near = self.aims.neighbours(aim)
            rows = np.flatnonzero(np.isin(self.aims.of_beam, near))
            yield from self.beams(rows, "fine")
            if self.powers.best_aim == aim:
                strongest = rows[np.argsort(-self.powers.of_beam[rows])[:3]]
                sides = self.aims.beam[near[1 : 1 + 2 * len(self.aims.axes)]]
                yield from self.beams(np.union1d(strongest, sides), "confirm", times=2)
        return self.outcome()

    def outcome(self, *warnings: RunWarning) -> Outcome:
        row = int(self.powers.of_beam.argmax())
        estimate = Estimate.at(self.powers.centre(self.powers.best_aim))
        return Outcome(self.array.rows([row]), estimate, float(self.powers.of_beam[row]), warnings)


def sweep(task: Task) -> Search:
    """Every beam. Neighbours are read far apart in time, so that no short dropout hides a whole lobe."""
    reader = _Reader(task)
    reader.planned = task.budget or task.array.elements
    turn_of_aim = np.argsort(reader.aims.spread[0])
    yield from reader.beams(np.argsort(turn_of_aim[reader.aims.of_beam], kind="stable"), "sweep")
    return (yield from reader.finish())


def coarse_to_fine(task: Task) -> Search:
    """Read ever closer beams, until the strongest lobe proves too wide for another to lie between them.

    A list does not say how wide its beams are, so the readings must. Beams that do not overlap are all read.
    """
    reader = _Reader(task)
    aims, powers = reader.aims, reader.powers
    (order, radii), count, is_wide = aims.spread, min(_FIRST_AIMS, len(aims)), False
    while True:
        count = int(np.count_nonzero(radii > 0.75 * radii[count - 1]))
        coarse, radius = order[:count], float(radii[count])
        yield from reader.at(coarse, "coarse")
        if count == len(aims):
            break
        was_wide, is_wide = is_wide, powers.stands_out(coarse) and (yield from reader.lobe_spans(radius))
        # Sidelobes that have run together pass for a wide lobe, but they have rivals, and do not pass twice.
        if is_wide and (was_wide or powers.second_lobe(powers.best_aim, _FAINT_RIVAL) is None):
            break
        count += 1
    # A coarse beam lies in every lobe that is as wide, so a stronger peak has one that reads nearly as high.
    peaks = [(yield from reader.climb(powers.best_aim, radius / 2, 0))]
    for aim in coarse[np.argsort(-powers.of_aim[coarse])]:
        is_apart = aims.distances(aim)[peaks].min() > 2 * radius
        if is_apart and powers.of_aim[aim] >= LOBE * powers.of_beam.max() and len(peaks) <= _MOST_RIVALS:
            peaks.append((yield from reader.climb(aim, radius, 0)))
    return (yield from reader.finish())


def match_table(task: Task) -> Search:
    """Read the beams that tell the likely places apart, and then those that may be the best there."""
    assert isinstance(task.array, StoredBeams)
    array, match = task.array, TableMatch(task.array.geometry, task.region)
    if task.evidence.count:
        readings = task.evidence.readings()
        match.add(rows_of(readings), readings.amplitudes * math.sqrt(readings.scale))

    def read(rows: Integers | list[int], stage: str) -> Reading:
        points = aims.points[aims.of_beam[rows]]
        powers = yield Probes(array.rows(rows), stage, points, task.budget)
        match.add(np.array(rows), np.sqrt(powers))

    aims = array.geometry.aims
    first = aims.spread[0][: int(min(_FIRST_AIMS, max((task.budget or math.inf) // 3, 1)))]
    if task.evidence.count < len(first) and task.readings_left:
        yield from read(aims.beam[first[task.evidence.count :]], "coarse")
    finishing = min((task.budget or math.inf) // 5, _MOST_FINISHING)
    while task.readings_left > finishing and task.evidence.count < min(_MOST_MATCHING, 2 * array.elements):
        if task.evidence.count >= _FEWEST_MATCHING and match.expected_gains().max() > _FOUND_GAIN:
            break
        yield from read([match.most_telling(task.rng)], "match")
    flanks = np.flatnonzero(abs(match.expected_gains() - _FLANK_GAIN) < _FLANK_GAIN / 3)
    if len(flanks) and task.readings_left > 3:  # they show whether the lobe is as wide as a main one
        flanks = flanks[np.argsort(aims.of_beam[flanks], kind="stable")]
        yield from read(np.unique(flanks[[0, -1]]), "match")
    tried: list[int] = []
    while len(tried) < _MOST_FINISHING and task.readings_left:
        amplitudes, deviations = match.beam_amplitudes()
        row = int((amplitudes + 2 * deviations).argmax())
        if row == amplitudes.argmax() and tried.count(row) == _REPEATS:
            break
        tried.append(row)
        yield from read([row], "best beams")
    powers, strongest = StoredPowers.of(aims, task.evidence.readings()), math.sqrt(task.evidence.scale)
    fits = fits_table(match, powers.noise(), strongest)
    if task.budget is None and not fits:
        return (yield from coarse_to_fine(task))
    amplitudes = match.beam_amplitudes()[0]
    row = int(amplitudes.argmax() if fits else powers.of_beam.argmax())
    power = float(powers.of_beam[row]) if powers.count(row) else None
    estimate = Estimate.at(match.location()[0])
    return Outcome(array.rows([row]), estimate, power, expected_power=float(amplitudes[row] ** 2))


def strongest_given(task: Task) -> Search:
    """Conclude from a list and the readings that the task came with."""
    reader = _Reader(task)
    aims, powers = reader.aims, reader.powers
    is_read = np.isfinite(powers.of_aim)
    widest_gap = max(
        (aims.distances(aim)[is_read].min() for aim in np.flatnonzero(~is_read).tolist()), default=0
    )
    yield from ()
    if widest_gap <= powers.lobe_radius(powers.best_aim):
        return reader.outcome()
    count = int(np.isfinite(powers.of_beam).sum())
    return reader.outcome(RunWarning("beams-unread", count=count, total=task.array.elements))
