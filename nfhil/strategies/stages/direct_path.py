"""On a surface some signal goes round it, whatever the beam. The final beam must add to that in phase."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.inference.next_probe import Prober
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.inference.path_fit import Channels, Path, PathBelief, fit_path, grid_between
from nfhil.model.types import Reals
from nfhil.strategies.protocol import Probes, Search, Task

LEVEL = "constant_path_db"  # in an outcome's details, once the path has been accounted for
_MOST_READINGS = 64
_NEGLIGIBLE = 10 ** (-30 / 20)  # against the beam: at the worst phase it costs half a decibel
_SETTLED_GAIN = 0.985
_FEWEST_READINGS = (16, 26)  # without a direct path, and with one; fewer leave too little to check the fit
_FEWEST_OWN = 6
_GUESSES, _CANDIDATES = 96, 48
_MOST_POINTS, _POINTS_KEPT = 30_000, 1500
_STAGE = "direct path"


def align_with_direct_path(task: Task, outcome: Outcome) -> Search:
    """After a search that knew of no such path. If it proves negligible, that search's answer stands."""
    array, rivals = task.array, [outcome]
    if task.readings_left >= 4:
        across = array.realise_in_phase(_fit(task).best.channel.conj() * np.array([[1j], [-1j]]))
        beams = Beams.join([outcome.beam, array.reverse(outcome.beam), across])
        powers = yield Probes(beams, _STAGE, planned=task.budget)
        rivals = [replace(outcome, beam=beams[row], power=float(powers[row])) for row in (0, 1)]
    if task.evidence.count < 8 or not _is_notable(_fit(task).best):
        return max(rivals, key=lambda rival: rival.power or 0)
    found = yield from finish_beside_direct_path(task)
    details = outcome.details | found.details
    if found.power is not None:
        found = max([found, *rivals], key=lambda rival: rival.power or 0)
    return replace(found, warnings=outcome.warnings, details=details)


def finish_beside_direct_path(task: Task) -> Search:
    """Go on from the readings so far to a final beam, and read that if the budget allows."""
    path = (yield from search_beside_direct_path(task, task.readings_left - 1)).best
    beam, power = task.array.match(path.channel, path.direct), None
    if task.readings_left:
        power = float((yield Probes(beam, _STAGE, path.point[None], task.budget))[0])
    details = direct_path_details(path.direct, path.channel @ beam.weights[0])
    return Outcome(beam, Estimate.at(path.point), power, details=details)


def search_beside_direct_path(
    task: Task, readings: float, *, until_settled: bool = True
) -> Generator[Probes, Reals, PathBelief]:
    """Take up to so many more readings, each chosen from a fit of both paths."""
    evidence, first = task.evidence, task.evidence.count
    belief, last = _fit(task), first + (min(readings, _MOST_READINGS) if until_settled else readings)
    while evidence.count < last:
        guesses = belief.draw(_GUESSES, task.rng)
        has_enough = evidence.count >= max(_FEWEST_READINGS[_is_notable(belief.best)], first + _FEWEST_OWN)
        if until_settled and has_enough and _is_settled(belief.best, guesses):
            break
        count = int(min(last - evidence.count, max(2, evidence.count // 10)))
        beams = Beams.join([_telling_probe(task, guesses) for _ in range(count)])
        yield Probes(beams, _STAGE, planned=task.budget)
        belief = _fit(task, belief)
    return belief


def direct_path_details(direct: complex, surface_field: complex) -> dict[str, float]:
    level = abs(direct) / max(abs(surface_field), 1e-15)
    return {LEVEL: round(20 * float(np.log10(max(level, 1e-3))), 1)}


def _is_notable(path: Path) -> bool:
    return bool(abs(path.direct) > max(_NEGLIGIBLE * path.amplitude, 2.5 * path.direct_deviation))


def _fit(task: Task, earlier: PathBelief | None = None) -> PathBelief:
    bounds = task.region.low, task.region.high
    if earlier is None:
        points = grid_between(task.array, *bounds, _MOST_POINTS)
    else:
        points = earlier.points[np.sort(np.argsort(-earlier.probabilities, kind="stable")[:_POINTS_KEPT])]
    return fit_path(task.array, task.evidence.readings(), points, bounds)


def _is_settled(path: Path, guesses: Channels) -> bool:
    """Judged with unquantized beams, since the luck of the rounding cannot be learned."""
    weights = path.channel.conj() / max(path.amplitude, 1e-15) * np.exp(1j * np.angle(path.direct))
    best = np.linalg.norm(guesses.rows, axis=1) + abs(guesses.directs)
    gains = (guesses.amplitudes(weights[None])[0] / np.maximum(best, 1e-15)) ** 2
    return bool(gains.mean() > _SETTLED_GAIN)


def _telling_probe(task: Task, guesses: Channels) -> Beams:
    """Of some beams near the guesses' own, the one whose reading they disagree on most."""
    rng, shapes = task.rng, Prober.of(task.array, task.region).shapes
    focused = guesses.rows[rng.integers(len(guesses.rows), size=_CANDIDATES)].conj()
    phases = np.exp(2j * np.pi * rng.random((_CANDIDATES, 1)))
    beams = task.array.realise_in_phase(focused * rng.choice(shapes, _CANDIDATES) * phases)
    amplitudes = guesses.amplitudes(beams.weights)
    return beams[abs(amplitudes - np.median(amplitudes, axis=1, keepdims=True)).mean(axis=1).argmax()]
