"""Choose each probe from all the readings so far, and end off the grid."""

import math
from collections.abc import Generator
from typing import TypeVar

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.errors import InputError
from nfhil.inference.noise import Noise
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.protocol import Probes, Search, Task
from nfhil.strategies.stages.locate import MOST_READINGS, locate
from nfhil.strategies.stages.multipath import refine_weights

Result = TypeVar("Result")


def adaptive(task: Task) -> Search:
    if task.budget is not None and task.budget < 6:
        raise InputError(f"A budget of {task.budget} is too small for 'adaptive'.", "Give at least 6.")
    record = _Record()
    confirmations = 1 if task.noise_power is not None else 2
    spendable = None if task.budget is None else task.budget - confirmations
    posterior = yield from record.watch(locate(task, spendable, lambda: record.scale))
    weights, _ = posterior.best_beam()
    estimate = _estimate(task, *posterior.location(weights))
    beam, noise = task.array.realise(weights), posterior.noise
    warnings = []
    if not estimate.range_resolved:
        warnings.append("The range cannot be resolved: the wavefront is too flat there for these readings.")
    spare = 0 if spendable is None else spendable - record.count
    if spare:
        # The one-path beam is read too, so that the refined one has to beat it.
        yield from record.watch(_read(beam, "direct path", 1, task))
    if spare > 1:
        direct = weights.conj() * math.sqrt(posterior.level)
        beam, noise = yield from record.watch(
            refine_weights(task, direct, noise, *record.opening(), spare - 1)
        )
    beam, power = yield from _confirm(task, beam, noise, confirmations, record)
    return Outcome(beam, estimate, power * record.scale, tuple(warnings))


class _Record:
    """Passes probes through, scales their powers to about 1, and remembers the strongest beam."""

    def __init__(self) -> None:
        self.count, self.scale = 0, 1.0
        self.strongest: tuple[float, Beams] | None = None
        self._opening: list[tuple[Complexes, Reals]] = []

    def watch(self, steps: Generator[Probes, Reals, Result]) -> Generator[Probes, Reals, Result]:
        try:
            probes = next(steps)
            while True:
                powers = yield probes
                if not self.count:
                    self.scale = float(powers.max()) or 1.0
                # The cap keeps single precision finite if the opening sweep saw next to nothing.
                powers = np.minimum(powers / self.scale, 1e12)
                top = int(powers.argmax())
                if self.strongest is None or powers[top] > self.strongest[0]:
                    self.strongest = float(powers[top]), probes.beams[top]
                if self.count <= MOST_READINGS:
                    self._opening.append((probes.beams.weights, np.sqrt(powers)))
                self.count += len(powers)
                probes = steps.send(powers)
        except StopIteration as finished:
            return finished.value

    def opening(self) -> tuple[Complexes, Reals]:
        """The early probes' weights (M, N) and amplitudes (M,)."""
        weights, amplitudes = zip(*self._opening, strict=True)
        return np.concatenate(weights), np.concatenate(amplitudes)


def _read(beam: Beams, stage: str, repeats: int, task: Task) -> Generator[Probes, Reals, Reals]:
    return (yield Probes(beam[[0] * repeats], stage, planned=task.budget))


def _confirm(
    task: Task, beam: Beams, noise: Noise, repeats: int, record: _Record
) -> Generator[Probes, Reals, tuple[Beams, float]]:
    """Read the beam. Give it up for the strongest probe if that read higher than noise can explain."""
    assert record.strongest is not None
    rival_power, rival = record.strongest
    powers = yield from record.watch(_read(beam, "confirm", repeats, task))
    # The fitted spread also holds model error, so the stated noise or the repeats may show a smaller one.
    if task.noise_power is None:
        spread = min(noise.spread, 4 * float(np.ptp(np.sqrt(powers))))
    else:
        spread = Noise.of_one_sample(task.noise_power / record.scale).spread
    if math.sqrt(rival_power) > math.sqrt(powers.mean()) + 4 * spread:
        return rival, rival_power
    return beam, float(powers.mean())


def _estimate(task: Task, point: Reals, deviation: Reals) -> Estimate:
    place = Position.at(point)
    below, above = Position.at(point - deviation), Position.at(point + deviation)
    span = (task.region.high - task.region.low)[2]
    # Resolved means within a quarter of the range, and clearly better than the region said anyway.
    resolved = span == 0 or deviation[2] < min(0.25 * point[2], 0.2 * span)
    return Estimate(
        place.angle_deg,
        place.range_m,
        place.elevation_deg,
        angle_std_deg=(above.angle_deg - below.angle_deg) / 2,
        range_std_m=float(deviation[2]) * place.range_m**2,
        elevation_std_deg=(above.elevation_deg - below.elevation_deg) / 2,
        range_resolved=bool(resolved),
    )
