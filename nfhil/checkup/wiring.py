"""Trying the common wirings, with the receiver at a known place."""

import numpy as np

from nfhil.bench.load import Bench
from nfhil.checkup.findings import Findings
from nfhil.codebook.frontend import unit_norm
from nfhil.codebook.rewiring import on_all_chains, with_one_chain
from nfhil.inference.posterior import bounds_in_view
from nfhil.inference.wiring_rivals import (
    NEARER,
    AssumedArray,
    Bounds,
    Trial,
    WiringComparison,
    points_within,
)
from nfhil.model.geometry import Position, as_option
from nfhil.model.grid import lattice
from nfhil.model.types import Reals
from nfhil.model.wiring import CLEARLY
from nfhil.strategies.protocol import Probes

STEP = "wiring"
_ROUNDS, _BEAMS_A_ROUND, _GUESSES_A_BEAM = 6, 8, 3
_OFF_DEG, _OFF_IN_RANGE = 2.0, 0.15  # how far the receiver may be from the place that was given
_NOTABLE_GAIN = 10 ** (-1 / 10)
_CALIBRATE = "`nfhil calibrate --at auto` learns any wiring, whatever the elements' errors."


def check_wiring(bench: Bench, place: Position, findings: Findings) -> None:
    assumed, bounds = bench.assumed, _around(place, bench.array.geometry.steers_elevation)
    comparison = _read(assumed, bounds, findings)
    trials = comparison.trials(assumed.rivals, bounds)
    best, stated = trials[0], next(trial for trial in trials if trial.wiring == assumed.wiring)
    tried = f"{len(trials)} wirings in {_ROUNDS * _BEAMS_A_ROUND} readings"
    in_view = bounds_in_view(bench.array, bench.region, NEARER)
    if best.is_clearly_better(stated) and comparison.may_beat(best, stated, in_view):
        found = best.wiring.told_from(assumed.wiring)
        if comparison.is_beyond_chance(best):
            detail = f"Another wiring fits far better: {found}.{_open_question(bench, best, trials)}"
            findings.add(detail, "failed", bench.remedy_for(best.wiring))
        else:
            detail = f"It is unconfirmed. Either the elements' phases are far from equal, or {found}."
            findings.add(detail, "warning", f"Raise the signal, and check again. {_CALIBRATE}")
    elif not comparison.explains(stated):
        findings.add(
            f"It is unconfirmed: none of {tried} explains them clearly. The elements' phases may be far "
            "from equal, the signal weak, a reflection strong, or the receiver elsewhere.",
            "warning",
            _CALIBRATE,
        )
    elif question := _open_question(bench, stated, trials):
        findings.add(f"The bench's own fits.{question}", "warning")
    else:
        findings.add(f"The bench's own fits best, of {tried}.")


def _around(place: Position, has_elevation: bool) -> Bounds:
    reach = np.array(
        [np.radians(_OFF_DEG), np.radians(_OFF_DEG) * has_elevation, _OFF_IN_RANGE / place.range_m]
    )
    return np.maximum(place.point - reach, -1), np.minimum(place.point + reach, [1, 1, np.inf])


def _read(assumed: AssumedArray, bounds: Bounds, findings: Findings) -> WiringComparison:
    """Each beam is focused by a few guesses at once, drawn by their odds so far, and is then shaken."""
    rng, array, rivals = np.random.default_rng(0), assumed.array, assumed.rivals
    points = points_within(array, bounds)
    weights, amplitudes = np.zeros((0, array.elements), complex), np.zeros(0)
    costs: Reals = np.outer([each.odds_against(assumed.wiring) for each in rivals], np.ones(len(points)))
    for _ in range(_ROUNDS):
        odds = np.exp((costs.min() - costs.ravel()) / 2)  # flattened, so that no lead shuts out the rest
        guesses = rng.choice(len(odds), _BEAMS_A_ROUND * _GUESSES_A_BEAM, p=odds / odds.sum())
        rows = [
            assumed.response(rivals[wiring], points[point])
            for wiring, point in zip(*np.unravel_index(guesses, costs.shape), strict=True)
        ]
        foci = np.conj(rows) * np.exp(2j * np.pi * rng.random((len(rows), 1)))
        targets = unit_norm(foci.reshape(_BEAMS_A_ROUND, _GUESSES_A_BEAM, -1).sum(axis=1))
        targets += unit_norm(np.exp(2j * np.pi * rng.random(targets.shape))) * rng.uniform(
            0, 1.5, (len(targets), 1)
        )
        beams = on_all_chains(array, with_one_chain(array).realise_in_phase(targets))
        powers = findings.ledger.read(Probes(beams, STEP))
        weights, amplitudes = np.vstack([weights, beams.weights]), np.append(amplitudes, np.sqrt(powers))
        comparison = WiringComparison(assumed, weights, amplitudes)
        costs = comparison.costs(rivals, points)
    return comparison


def _open_question(bench: Bench, chosen: Trial, trials: list[Trial]) -> str:
    """In words, if a wiring that is not ruled out would steer elsewhere."""
    points = bench.region.at(np.clip(1.25 * lattice((6, 3, 3)) - 0.125, 0, 1), "inverse")
    ours = unit_norm(bench.assumed.response(chosen.wiring, points))
    for rival in (trial for trial in trials if trial.cost < chosen.cost + CLEARLY):
        gains: Reals = abs(np.vecdot(ours, unit_norm(bench.assumed.response(rival.wiring, points)))) ** 2
        if gains.min() < _NOTABLE_GAIN:
            other = rival.wiring.told_from(bench.wiring) or "the bench were right"
            place = as_option(Position.at(points[gains.argmin()]))
            return f" This place would read much the same if {other}: check again with {place}."
    return ""
