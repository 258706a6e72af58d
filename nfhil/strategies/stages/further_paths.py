"""The first path that a search finds may be a reflection, or one of several. Look for the others."""

import math
from collections.abc import Generator

import numpy as np

from nfhil.codebook.frontend import unit_norm
from nfhil.inference.path_fit import PathBelief
from nfhil.inference.phase_retrieval import retrieve
from nfhil.inference.posterior import Posterior
from nfhil.model.types import Complexes, Reals
from nfhil.strategies.protocol import Probes, Task
from nfhil.strategies.stages.locate import NEARLY_FOUND_GAIN, locate, opening_sweep

_MOST_PATHS = 4
_FEWEST_READINGS, _STRIDE = 8, 4
_WORTH_FINDING = 0.25  # of the strongest path's power; adding one as weak gains 0.3 dB
_SURELY_SEEN = 4.0  # squared spreads: a path 6 dB stronger than that shows in nearly every sweep
_PHASES = np.exp(2j * np.pi * np.arange(3) / 3)


def find_further_paths(
    task: Task, first: PathBelief, sweep: int, last: float
) -> Generator[Probes, Reals, list[Posterior]]:
    """The posterior of each path that is worth adding, the strongest first.

    A path shows as power that the known ones do not explain, in the first `sweep` readings.
    """
    found, patience = [first.posterior], task.evidence.count
    if not _is_found(first.posterior):  # then it cannot be taken out of the readings
        return found
    known = first.best.channel[None] * first.posterior.unit / first.unit
    while len(found) < _MOST_PATHS and last - task.evidence.count >= _FEWEST_READINGS:
        weights, amplitudes, scale = task.evidence.readings()
        least = _WORTH_FINDING * max(map(_power, found))
        noise = first.posterior.scales.noise.scaled(first.posterior.unit**2)
        rest = amplitudes[:sweep] * math.sqrt(scale) - np.linalg.norm(weights[:sweep] @ known.T, axis=1)
        if max(rest.max() - noise.spread, 0) ** 2 - noise.floor < least * first.posterior.coverage:
            least /= _WORTH_FINDING  # none shows, but the sweep may have missed even a stronger one
            if least * first.posterior.coverage > _SURELY_SEEN * noise.spread**2:
                break
            finer = opening_sweep(task, 2)
            if len(found) == 1 and task.evidence.count + len(finer) + _FEWEST_READINGS <= last:
                yield Probes(finer, "further paths", planned=task.budget)
                weights, amplitudes, scale = task.evidence.readings()
        posterior = Posterior(task, weights, amplitudes**2 * scale, known=known)
        until = min(last, task.evidence.count + patience)
        while task.evidence.count < until and _power(posterior) > least and not _is_found(posterior):
            yield from locate(
                task, posterior, min(until, task.evidence.count + _STRIDE), stage="further paths"
            )
        is_kept = _power(posterior) >= least and _is_found(posterior)
        # Probes that closed in on a weak path would later pass for much residual power.
        if is_kept or _power(posterior) < _WORTH_FINDING * max(map(_power, found)):
            known = np.vstack([known, posterior.hedged_channel()])
        if not is_kept:
            break
        found.append(posterior)
    strongest = int(np.argmax(list(map(_power, found))))
    found[strongest].known = np.delete(known, strongest, axis=0)
    least = _WORTH_FINDING * _power(found[strongest])
    return sorted((posterior for posterior in found if _power(posterior) >= least), key=_power, reverse=True)


def combine_paths(task: Task, paths: list[Posterior]) -> Generator[Probes, Reals, Complexes]:
    """Their sum (N,), on the rig's scale. Three readings give each one's phase against the first."""
    rows = np.array([_row(posterior) for posterior in paths])
    pairs = rows[0] + _PHASES[:, None, None] * rows[1:]
    yield Probes(
        task.array.realise(pairs.reshape(-1, rows.shape[1]).conj()), "further paths", planned=task.budget
    )
    weights, amplitudes, scale = task.evidence.readings()
    return retrieve(weights @ rows.T, amplitudes * math.sqrt(scale), task.rng) @ rows


def _power(posterior: Posterior) -> float:
    return posterior.level * posterior.unit**2


def _row(posterior: Posterior) -> Complexes:
    return unit_norm(posterior.task.array.response(posterior.cluster()[0]))


def _is_found(posterior: Posterior) -> bool:
    return posterior.cluster()[1] > NEARLY_FOUND_GAIN
