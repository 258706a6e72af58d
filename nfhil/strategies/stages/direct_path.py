"""On a surface some signal goes round it, whatever the beam. The final beam must add to that in phase."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.inference.next_probe import beam_shapes
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.inference.path_fit import Channels, Path, PathBelief, fit_path, posterior_of
from nfhil.inference.posterior import Posterior
from nfhil.model.types import Reals
from nfhil.strategies.protocol import Probes, Search, Task
from nfhil.strategies.stages.locate import SETTLED_GAIN, locate, read_into

LEVEL = "constant_path_db"  # in an outcome's details, once the path has been accounted for
_MOST_READINGS = 64
_NEGLIGIBLE = 10 ** (-30 / 20)  # against the beam: at the worst phase it costs half a decibel
_FEWEST_READINGS = (16, 26)  # without a direct path, and with one; fewer leave too little to check the fit
_FITTING_GAIN = 0.7  # from here on the fit is close enough to be linear
_FEWEST_OWN = 4
_GUESSES, _CANDIDATES = 64, 24
_STAGE = "direct path"


def align_with_direct_path(task: Task, outcome: Outcome) -> Search:
    """After a search that knew of no such path. If it proves negligible, that search's answer stands."""
    array, rivals = task.array, [outcome]
    posterior = posterior_of(
        task, task.evidence.readings(), outcome.estimate.point if outcome.estimate else None
    )
    if task.readings_left >= 4:
        across = array.realise_in_phase(_fit(task, posterior).best.channel.conj() * np.array([[1j], [-1j]]))
        beams = Beams.join([outcome.beam, array.reverse(outcome.beam), across])
        powers = yield from read_into(posterior, beams, _STAGE, task)
        rivals = [replace(outcome, beam=beams[row], power=float(powers[row])) for row in (0, 1)]
    if task.evidence.count < 8 or not _is_notable(_fit(task, posterior).best):
        return max(rivals, key=lambda rival: rival.power or 0)
    found = yield from finish_beside_direct_path(task, posterior)
    details = outcome.details | found.details
    if found.power is not None:
        found = max([found, *rivals], key=lambda rival: rival.power or 0)
    return replace(found, warnings=outcome.warnings, details=details)


def finish_beside_direct_path(task: Task, posterior: Posterior) -> Search:
    """Go on from the readings so far to a final beam, and read that if the budget allows."""
    last = task.evidence.count + min(task.readings_left - 1, _MOST_READINGS)
    path = (yield from locate_beside_direct_path(task, posterior, last)).best
    beam, power = task.array.match(path.channel, path.direct), None
    if task.readings_left > 0:
        power = float((yield Probes(beam, _STAGE, path.point[None], task.budget))[0])
    details = direct_path_details(path.direct, path.channel @ beam.weights[0])
    return Outcome(beam, Estimate.at(path.point), power, details=details, posterior=posterior)


def locate_beside_direct_path(
    task: Task, posterior: Posterior, last: float, gain: float = SETTLED_GAIN
) -> Generator[Probes, Reals, PathBelief]:
    """As `locate`. The last probes come from the fit, which knows the phase between the two paths better."""
    yield from locate(task, posterior, last, _FITTING_GAIN)
    belief, first = _fit(task, posterior), task.evidence.count
    while task.evidence.count < last:
        guesses = belief.draw(_GUESSES, task.rng)
        fewest = max(_FEWEST_READINGS[_is_notable(belief.best)], first + _FEWEST_OWN)
        if task.evidence.count >= fewest and _expected_gain(belief.best, guesses) > gain:
            break
        count = int(min(last - task.evidence.count, max(2, task.evidence.count // 10)))
        beams = Beams.join([_telling_probe(task, guesses) for _ in range(count)])
        yield from read_into(posterior, beams, _STAGE, task)
        belief = _fit(task, posterior)
    return belief


def direct_path_details(direct: complex, surface_field: complex) -> dict[str, float]:
    level = abs(direct) / max(abs(surface_field), 1e-15)
    return {LEVEL: round(20 * float(np.log10(max(level, 1e-3))), 1)}


def _is_notable(path: Path) -> bool:
    return bool(abs(path.direct) > max(_NEGLIGIBLE * path.amplitude, 2.5 * path.direct_deviation))


def _fit(task: Task, posterior: Posterior) -> PathBelief:
    return fit_path(posterior, task.evidence.readings())


def _expected_gain(path: Path, guesses: Channels) -> float:
    """Judged with unquantized beams, since the luck of the rounding cannot be learned."""
    weights = path.channel.conj() / max(path.amplitude, 1e-15) * np.exp(1j * np.angle(path.direct))
    best = np.linalg.norm(guesses.rows, axis=1) + abs(guesses.directs)
    gains = (guesses.amplitudes(weights[None])[0] / np.maximum(best, 1e-15)) ** 2
    return float(gains.mean())


def _telling_probe(task: Task, guesses: Channels) -> Beams:
    """Of some beams near the guesses' own, the one whose reading they disagree on most."""
    focused = guesses.rows[task.rng.integers(len(guesses.rows), size=_CANDIDATES)].conj()
    beams = task.array.realise_in_phase(
        focused * beam_shapes(task.array, np.full(2, 3), _CANDIDATES, task.rng)
    )
    amplitudes = guesses.amplitudes(beams.weights)
    return beams[abs(amplitudes - np.median(amplitudes, axis=1, keepdims=True)).mean(axis=1).argmax()]
