"""Refine a focused beam off the grid, one axis at a time."""

from collections.abc import Generator

import numpy as np

from nfhil.inference.outcome import Estimate, Outcome
from nfhil.model.types import Reals
from nfhil.strategies.protocol import Probes, Search, Task

_STEPS_BEAMWIDTHS = (0.4, 0.3, 0.25)  # one pass over the axes for each
_READINGS_PER_AXIS = 4  # two neighbours and the peak between them, and one to spare for walking uphill


def climb_cost(task: Task) -> int:
    """The most readings that `climb` is given."""
    return len(_STEPS_BEAMWIDTHS) * len(_axes(task)) * _READINGS_PER_AXIS


def _axes(task: Task) -> list[int]:
    """Range first: the descent knows it least well."""
    extent = task.region.beamwidths(task.array.geometry)
    return [axis for axis in (2, 0, 1) if extent[axis] > 0.05]


def climb(task: Task, start: Outcome, readings: int, planned: int) -> Search:
    """The strongest beam found within `readings`; never one that read lower than `start`."""
    walker = _Walker(task, start, readings, planned)
    for step in _STEPS_BEAMWIDTHS:
        for axis in _axes(task):
            yield from walker.search_line(axis, step)
    return walker.best


class _Walker:
    def __init__(self, task: Task, start: Outcome, readings: int, planned: int) -> None:
        assert start.estimate is not None and start.power is not None
        self.task, self.left, self.planned = task, readings, planned
        self.best, self.point, self.power = start, start.estimate.point, start.power

    def search_line(self, axis: int, step_beamwidths: float) -> Generator[Probes, Reals, None]:
        if self.left < 2:
            return
        step = step_beamwidths / self.task.array.geometry.resolving_power[axis]
        if axis == 2:
            step /= max(1 - self.point[0] ** 2, 0.1)  # the aperture looks smaller from the side
        low, high = self.task.region.low[axis], self.task.region.high[axis]
        step = min(step, (high - low) / 2)
        line = {float(self.point[axis]): self.power}
        wanted = [self.point[axis] - step, self.point[axis] + step]
        while self.left:
            clipped = (float(np.clip(place, low, high)) for place in wanted)
            fresh = [place for place in clipped if min(abs(place - known) for known in line) > step / 20]
            if not fresh:
                break
            line.update(zip(fresh, (yield from self._read(axis, fresh)), strict=True))
            wanted = [self.point[axis] - step, self.point[axis] + step]
            if min(line) < self.point[axis] < max(line):
                break
            wanted = [wanted[0] if self.point[axis] == min(line) else wanted[1]]
        if self.left and len(line) >= 3:
            nearby = sorted(line, key=lambda place: abs(place - self.point[axis]))[:3]
            offsets = (np.array(nearby) - self.point[axis]) / step
            amplitudes = np.sqrt([line[place] / max(self.power, 1e-300) for place in nearby])
            bend, slope, _ = np.linalg.solve(np.vander(offsets), amplitudes)
            if bend < 0 and 0.05 < abs(shift := -slope / (2 * bend)) < 1:
                peak = self.point[axis] + shift * step
                if low <= peak <= high:
                    yield from self._read(axis, [peak])

    def _read(self, axis: int, places: list[float]) -> Generator[Probes, Reals, list[float]]:
        points = np.tile(self.point, (len(places), 1))
        points[:, axis] = places
        beams = self.task.array.focus(points)
        powers = yield Probes(beams, "refine", points, self.planned)
        self.left -= len(places)
        top = int(powers.argmax())
        if powers[top] > self.power:
            self.point, self.power = points[top], float(powers[top])
            self.best = Outcome(beams[top], Estimate.at(self.point), self.power)
        return powers.tolist()
