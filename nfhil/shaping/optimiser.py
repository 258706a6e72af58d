"""The beam of least cost: first with continuous phases, and then among the shifters' own states."""

import math

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.spatial import KDTree

from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd, unit_norm
from nfhil.model.types import Complexes, Integers, Reals
from nfhil.shaping.cost import Cost
from nfhil.shaping.targets import DEFOCUS_SPREAD, responses

_TRIAL_ITERATIONS, _ITERATIONS = 30, 600
_DESCENT_WORK = 1 << 32  # points x elements x iterations
_RANDOM_STARTS = 4
_JITTER_RAD = 0.05  # a symmetric start is a saddle point, which no gradient leaves
_ROUNDINGS = 16  # common phases, each of which rounds differently
_GOLDEN_ANGLE_RAD = math.pi * (3 - math.sqrt(5))  # even shifters round whole fractions of a cycle alike
_RELAXED_ROUNDINGS, _PUSHES = 2, (0.0, 0.5, 2.0, 8.0)
_MOST_SWEEPS = 12
_SEARCH_WORK = 1 << 23  # points x moves for each sweep, over all roundings that are improved
_BLOCK_WORK = 1 << 14  # points x moves, from which the best one is taken
_NEGLIGIBLE = 1e-3  # of the cost: 0.004 dB


def optimise(array: FrontEnd, cost: Cost, seed: int) -> tuple[Complexes, Beams]:
    """The weights (N,) before quantization, and the beam that the hardware forms."""
    starts = _starts(array, cost, np.random.default_rng(seed))
    if cost.is_thinned:  # a fit to so few points would leave holes between them
        ideal = _descend(array, cost, starts[0], 0)[1]
        return ideal, _rounded(array, ideal[None])
    trials = [_descend(array, cost, start, _TRIAL_ITERATIONS) for start in starts]
    least, ideal = _descend(array, cost, min(trials, key=lambda trial: trial[0])[1], _iterations(cost))
    return ideal, _quantize(array, cost, ideal, least)


def _iterations(cost: Cost) -> int:
    return min(_ITERATIONS, _DESCENT_WORK // cost.rows.size)


def _starts(array: FrontEnd, cost: Cost, rng: np.random.Generator) -> list[Complexes]:
    """Chirps across all the targets, and sums of each target's own beam at random phases."""
    placed = [
        (points, level) for points, level in zip(cost.points, cost.levels, strict=True) if points is not None
    ]
    starts = []
    if placed:
        points = np.concatenate([points for points, _ in placed])
        energies = np.concatenate(
            [np.full(len(part), level * _beams_across(array, part) / len(part)) for part, level in placed]
        )
        starts += [_chirp(array, points, energies, way) for way in (1, -1)]
    if len(cost.points) > 1 or not placed:
        own = [
            unit_norm(cost.rows[first].conj())
            if points is None or len(points) == 1
            else unit_norm(_chirp(array, points, np.ones(len(points)), 1))
            * _beams_across(array, points) ** 0.5
            for first, points in zip(cost.firsts, cost.points, strict=True)
        ]
        phases = np.exp(2j * np.pi * rng.random((_RANDOM_STARTS, len(own))))
        starts += list(phases * np.sqrt(cost.levels) @ np.array(own))
    return [start * np.exp(1j * rng.normal(0, _JITTER_RAD, len(start))) for start in starts]


def _beams_across(array: FrontEnd, points: Reals) -> float:
    return float(np.prod(1 + (np.ptp(points, axis=0) * array.geometry.resolving_power)[:2]))


def _chirp(array: FrontEnd, points: Reals, energies: Reals, way: int) -> Complexes:
    """By stationary phase: each share of the aperture points at the same share of the wanted energy."""
    geometry, centre = array.geometry, np.average(points, axis=0, weights=energies)
    across = np.linspace(-0.5, 0.5, 1025)
    # At one end of the ranges the defocus takes back so many beamwidths of the sweep.
    defocus = DEFOCUS_SPREAD * np.ptp(points[:, 2]) * geometry.resolving_power[2]
    phase = np.zeros(array.elements)
    for axis in range(2):
        order = np.argsort(points[:, axis])
        shares = (np.cumsum(energies[order]) - energies[order] / 2) / energies.sum()
        offsets = np.interp(0.5 + way * across, shares, points[order, axis] - centre[axis])
        beamwidths = offsets * geometry.resolving_power[axis] + way * across * defocus * (np.ptp(offsets) > 0)
        cycles = np.cumsum(beamwidths) * (across[1] - across[0])
        phase -= 2 * np.pi * np.interp(geometry.aperture_fractions[axis], across, cycles)
    return responses(array, centre).conj() * np.exp(1j * phase)


def _amplitude_range(array: FrontEnd) -> tuple[float, float]:
    """What each element's own amplitude may be."""
    if array.fully_connected:
        return -math.inf, math.inf
    return 1.0 if array.gain_steps is None else float(abs(array.gain_steps).min()), 1.0


def _descend(array: FrontEnd, cost: Cost, start: Complexes, iterations: int) -> tuple[float, Complexes]:
    """L-BFGS on each element's phase and amplitude, and on each sub-array's digital weight."""
    count, own_range = array.elements, _amplitude_range(array)
    chain = np.zeros(count, int) if array.chain_of_element is None else array.chain_of_element
    chain_range = (1.0, 1.0) if array.chain_of_element is None else (-math.inf, math.inf)

    def weights_of(values: Reals) -> tuple[Complexes, Complexes]:
        """The weights, and what they are for amplitudes of 1."""
        phases, own, digital = np.split(values, [count, 2 * count])
        amplitudes = own * digital[chain]
        # Digital weights scale the beam to a norm of 1. A single chain loses what it attenuates.
        phasors = np.exp(1j * phases) / (np.linalg.norm(amplitudes) if array.chains > 1 else math.sqrt(count))
        return amplitudes * phasors, phasors

    def cost_and_gradient(values: Reals) -> tuple[float, Reals]:
        (weights, phasors), (_, own, digital) = weights_of(values), np.split(values, [count, 2 * count])
        value, pull = cost.with_gradient(weights)
        if array.chains > 1:  # the norm is fixed, so nothing is gained along the weights themselves
            pull = pull - (pull @ weights).real * weights.conj()
        by_amplitude = (pull * phasors).real
        slopes = -(pull * weights).imag, by_amplitude * digital[chain], np.bincount(chain, by_amplitude * own)
        return value, np.concatenate(slopes)

    amplitudes = abs(start) / abs(start).mean()
    digital = (np.bincount(chain, amplitudes) / np.bincount(chain)).clip(*chain_range)
    values = np.concatenate([np.angle(start), amplitudes.clip(*own_range), digital])
    if iterations:
        bounds = [(-math.inf, math.inf)] * count + [own_range] * count + [chain_range] * len(digital)
        options = {"maxiter": iterations, "ftol": 1e-8, "gtol": 1e-8}
        found = minimize(
            cost_and_gradient, values, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        values = found.x
    return cost_and_gradient(values)[0], weights_of(values)[0]


def _rounded(array: FrontEnd, targets: Complexes) -> Beams:
    """The beams nearest to targets (B, N), at those targets' own common phase."""
    if array.gain_steps is None:
        return array.realise_in_phase(targets)
    beams = array.realise_with_gains(targets)
    if array.chains > 1:
        return beams
    in_phase = array.realise_in_phase(targets * array.gain_steps[beams.gains].conj())
    return array.assemble(in_phase.codes, in_phase.digital, beams.gains)


def _quantize(array: FrontEnd, cost: Cost, ideal: Complexes, least: float) -> Beams:
    """Round at several common phases, improve the best of those, and keep the best of all."""

    def costs_of(beams: Beams) -> Reals:
        return cost(beams.weights.astype(np.complex64) @ cost.rows.T)

    count = 1 if array.fully_connected else _ROUNDINGS
    phases = np.angle(np.exp(1j * _GOLDEN_ANGLE_RAD * np.arange(count)))
    if cost.direct_paths.any():  # then the common phase matters, and may only move a little
        phases /= 4
    turned = np.exp(1j * phases)[:, None] * ideal
    rounded = _rounded(array, turned)
    if array.chains == 1 and len(array.shifter.states) == 2:
        best = turned[np.argsort(costs_of(rounded))[:_RELAXED_ROUNDINGS]]
        rounded = Beams.join([rounded, *(_between_two_states(array, cost, start) for start in best)])
    costs = costs_of(rounded)
    if costs.min() < least + _NEGLIGIBLE:
        return rounded[costs.argmin()]
    neighbours = _neighbours(array)
    work = _MOST_SWEEPS * len(cost.rows) * rounded.codes[0].size * neighbours.shape[1]
    chosen = np.argsort(costs)[: max(_SEARCH_WORK // work, 1)]
    improved = Beams.join([_improve(array, cost, rounded[row], neighbours) for row in chosen])
    return improved[costs_of(improved).argmin()]


def _between_two_states(array: FrontEnd, cost: Cost, start: Complexes) -> Beams:
    """Free phases know nothing of a one-bit beam's mirror image.

    So each weight moves on the line between its two states, and is pushed ever harder toward the ends.
    """
    first, second = array.shifter.states / math.sqrt(array.elements)
    middle, half = (first + second) / 2, (second - first) / 2

    def cost_and_gradient(places: Reals, push: float) -> tuple[float, Reals]:
        value, pull = cost.with_gradient(middle + half * places)
        return value - push * float(np.mean(places**2)), (pull * half).real - 2 * push * places / len(places)

    places = ((start - middle) / half).real.clip(-1, 1)
    options = {"maxiter": _iterations(cost) // (len(_PUSHES) * _RELAXED_ROUNDINGS)}
    for push in _PUSHES:
        places = minimize(
            cost_and_gradient,
            places,
            (push,),
            method="L-BFGS-B",
            jac=True,
            bounds=Bounds(-1, 1),
            options=options,
        ).x
    return array.assemble((places > 0).astype(np.uint16)[None, None], np.ones((1, 1), complex))


def _gain_steps(array: FrontEnd) -> Complexes:
    """The search numbers a shifter's states as `phase code * len(gain steps) + gain code`."""
    return np.ones(1, complex) if array.gain_steps is None else array.gain_steps


def _neighbours(array: FrontEnd) -> Integers:
    """The states to try in place of each state, shape (states, K): a step in phase, in gain, or in both."""
    shifter, steps = array.shifter, _gain_steps(array)
    phases = _nearest(shifter.multipliers, shifter.states, 3 if shifter.is_even else 9)
    if shifter.switchable:
        phases = np.column_stack([phases, np.full(len(phases), shifter.off_code)])
    states = phases[:, None, :, None] * len(steps) + _nearest(steps, steps, 3)[:, None, :]
    return states.reshape(len(phases) * len(steps), -1)[:, 1:]  # the first is no step


def _nearest(values: Complexes, among: Complexes, count: int) -> Integers:
    """For each value, the indices of up to so many nearest ones in the complex plane, nearest first."""
    tree, ranks = KDTree(np.column_stack([among.real, among.imag])), range(1, min(count, len(among)) + 1)
    return np.asarray(tree.query(np.column_stack([values.real, values.imag]), ranks)[1])


def _improve(array: FrontEnd, cost: Cost, beam: Beams, neighbours: Integers) -> Beams:
    """Move one shifter at a time to a neighbouring state, for as long as that lowers the cost."""
    gain_steps, weights = _gain_steps(array), beam.weights[0].astype(complex)
    states = np.outer(array.shifter.multipliers, gain_steps).ravel()
    codes = beam.codes.ravel().astype(int) * len(gain_steps) + (0 if beam.gains is None else beam.gains[0])
    # What multiplies each shifter's state on its way into its element's weight.
    if array.chains == 1:
        scales = np.full(len(codes), array.elements**-0.5, complex)
    elif array.chain_of_element is None:
        scales = np.repeat(beam.digital[0], array.elements)
    else:
        scales = beam.digital[0, array.chain_of_element]
    columns = np.ascontiguousarray(cost.rows.T)
    fields, energy = weights @ columns, 1.0
    least = float(cost(fields))
    block = max(1, _BLOCK_WORK // (len(cost.rows) * neighbours.shape[1]))
    rng = np.random.default_rng(0)
    for _ in range(_MOST_SWEEPS):
        before = least
        for shifters in np.array_split(rng.permutation(len(codes)), -(-len(codes) // block)):
            elements = shifters % array.elements
            for _ in shifters:
                options = neighbours[codes[shifters]]
                steps = (states[options] - states[codes[shifters], None]) * scales[shifters, None]
                tried = fields + steps[..., None] * columns[elements, None]
                energies = np.full(steps.shape, energy)
                if array.chains > 1:
                    energies += abs(weights[elements, None] + steps) ** 2 - abs(weights[elements, None]) ** 2
                costs = cost(tried / np.sqrt(np.maximum(energies, 1e-12))[..., None])
                row, option = np.unravel_index(costs.argmin(), costs.shape)
                if costs[row, option] > least - 1e-9:
                    break
                least, fields, energy = costs[row, option], tried[row, option], energies[row, option]
                codes[shifters[row]] = options[row, option]
                weights[elements[row]] += steps[row, option]
        if least > before - _NEGLIGIBLE:
            break
    phase_codes, gains = np.divmod(codes.reshape(beam.codes.shape), len(gain_steps))
    return array.assemble(
        phase_codes.astype(np.uint16), beam.digital, None if beam.gains is None else gains[:, 0]
    )
