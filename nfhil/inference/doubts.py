"""Reasons to distrust an outcome, worked out from the readings alone, whatever the strategy."""

import math
from dataclasses import replace

import numpy as np

from nfhil.codebook.beams import Beams
from nfhil.inference.outcome import Assumptions, Estimate, Outcome
from nfhil.inference.outside_region import better_place_outside
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes, Reals

NO_SIGNAL = (
    "No clear signal: the best beam does not stand out from the others, so it is only a guess. The "
    "readings may be noise, the receiver may be outside the region, or the array may need calibration."
)
NO_FOCUS = (
    "The power follows the beam, but the best beam hardly stands out from the others. The array may need "
    "calibration (`nfhil calibrate`); otherwise the receiver is outside the region, or noise is strong."
)
_KEPT = 1024


class Evidence:
    """An evenly thinned sample of a run's readings, and its two extremes, in bounded memory."""

    def __init__(self) -> None:
        self.count, self._stride = 0, 1
        self._kept: list[tuple[Complexes, float]] = []
        self.strongest_power = 0.0
        self.weakest: tuple[float, Beams] | None = None

    def add(self, beams: Beams, powers: Reals) -> None:
        for row in range(-self.count % self._stride, len(powers), self._stride):
            self._kept.append((beams.weights[row].astype(np.complex64), float(powers[row])))
        self.count += len(powers)
        while len(self._kept) > _KEPT:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        self.strongest_power = max(self.strongest_power, float(powers.max()))
        if self.weakest is None or powers.min() < self.weakest[0]:
            self.weakest = float(powers.min()), beams[powers.argmin()]

    def sample(self) -> tuple[Complexes, Reals]:
        weights, powers = zip(*self._kept, strict=True)
        return np.array(weights), np.array(powers)


def doubts(
    task: Assumptions, outcome: Outcome, evidence: Evidence, *, signal_is_sure: bool = False
) -> list[str]:
    """`signal_is_sure` says that readings apart from the search have shown a signal."""
    weights, powers = evidence.sample()
    peak = evidence.strongest_power if outcome.power is None else outcome.power
    shares = _expected_shares(task, outcome, weights)
    # These probes should hardly have reached the receiver, so they show what else is there.
    aside = shares <= max(2 / task.array.elements, float(np.quantile(shares, 0.4)))
    expected, background = peak * shares[aside], powers[aside]
    unexplained = (np.sqrt(background) - np.sqrt(np.minimum(expected, background))) ** 2
    too_weak = _too_weak(task, peak, background - expected, float(powers.min()))
    if not _stands_out(peak, unexplained, evidence.count, task.noise_power):
        return (too_weak or [NO_FOCUS]) if signal_is_sure else [NO_SIGNAL]
    if outcome.estimate is None:
        return too_weak
    if (outside := better_place_outside(task, outcome.estimate.point, weights, powers)) is not None:
        place = Position.at(outside)
        return [
            f"The readings fit a receiver outside the region better, near {place.angle_deg:.0f} degrees and "
            f"{place.range_m:.2g} m, so this may be a sidelobe. Widen [region], or check the calibration."
        ]
    return _at_edge(task, outcome.estimate) + _aliases(task, outcome.estimate.point, weights) + too_weak


def with_range_doubt(task: Assumptions, estimate: Estimate | None) -> Estimate | None:
    """Mark a range as unresolved if one a quarter nearer would change the power by under 0.15 dB."""
    if estimate is None or estimate.range_m is None or estimate.range_resolved is not None:
        return estimate
    nearer = replace(estimate, range_m=0.75 * estimate.range_m)
    focused, other = task.array.geometry.response(np.array([estimate.point, nearer.point]))
    is_flat = abs(np.vdot(focused, other)) / task.array.elements > 0.983
    return replace(estimate, range_resolved=False) if is_flat else estimate


def _expected_shares(task: Assumptions, outcome: Outcome, weights: Complexes) -> Reals:
    """Each probe's power over the final beam's, were the receiver where the outcome says."""
    final = outcome.beam.weights[0]
    channel = final.conj()
    if outcome.estimate is not None:
        wave = task.array.response(outcome.estimate.point)
        # A beam that was refined on reflections, or a wide one, says more than its estimate does.
        if abs(wave @ final) ** 2 > 0.25 * task.array.elements * np.vdot(final, final).real:
            channel = wave
    return abs(weights @ channel) ** 2 / max(float(abs(final @ channel)) ** 2, 1e-12)


def _stands_out(peak: float, background: Reals, readings: int, noise_power: float | None) -> bool:
    amplitudes = np.sqrt(background)
    typical = float(np.median(amplitudes))
    if math.sqrt(peak) <= 1.1 * typical:
        return False
    chance = math.log(readings / 0.002)  # noise alone exceeds this many times its power in 1 run of 500
    if noise_power is not None:
        return peak > chance * noise_power
    deviation = 1.48 * float(np.median(abs(amplitudes - typical)))
    deviation = max(deviation, float(np.minimum(amplitudes, 3 * typical).std()))
    rayleigh_deviations = (math.sqrt(chance) - 0.83) / 0.47
    return math.sqrt(peak) > typical + rayleigh_deviations * deviation * (1 + 1 / math.sqrt(len(amplitudes)))


def _too_weak(task: Assumptions, peak: float, background: Reals, lowest: float) -> list[str]:
    """Power that reaches the receiver through beams aimed elsewhere is power that focusing should add."""
    if task.noise_power is None:
        stray = float(background.mean()) - lowest
    else:
        stray = float(background.mean()) - task.noise_power * (1 + 3 / math.sqrt(len(background)))
    implied = peak + stray * task.array.elements
    # Unknown noise looks just like stray power, so then only a beam that hardly stands out is suspect.
    if peak <= 0 or implied < 4 * peak or (task.noise_power is None and peak > 25 * stray):
        return []
    noise = "noise is strong, " if task.noise_power is None else ""
    return [
        f"The final beam is {10 * math.log10(implied / peak):.0f} dB weaker than its probes imply. The array "
        f"may need calibration (`nfhil calibrate`). Or {noise}reflections rule, or the region is wrong."
    ]


def _at_edge(task: Assumptions, estimate: Estimate) -> list[str]:
    low, high, resolving = task.region.low, task.region.high, task.array.geometry.resolving_power
    point, wide = estimate.point, (high - low) * resolving > 0.8
    # An estimate with a deviation is a mean over the region, so it never reaches the very edge.
    reach = np.array([0.04, 0.04, 0.01] if estimate.angle_std_deg is None else [0.12, 0.12, 0.08])
    at_low = ((point - low) * resolving < reach) & (low > -0.999) & [True, True, False]
    at_high = ((high - point) * resolving < reach) & (high * [1, 1, 0] < 0.999)
    if not (wide & (at_low | at_high)).any():
        return []
    return ["The estimate is on the region's edge, so the receiver may lie outside it. Widen [region]."]


def _aliases(task: Assumptions, point: Reals, weights: Complexes) -> list[str]:
    """Grating lobes, and the mirror image that one-bit phases give."""
    geometry = task.array.geometry
    rows, columns = geometry.wavelength_m / np.array(geometry.spacing_m)
    shifts = np.array([[columns, 0, 0], [-columns, 0, 0], [0, rows, 0], [0, -rows, 0]])
    twins = np.vstack([point + shifts, point * [-1, -1, 1]])
    inside = ((twins >= task.region.low) & (twins <= task.region.high)).all(axis=1)
    twins = twins[inside & ((abs(twins - point) * geometry.resolving_power).max(axis=1) > 1)]
    amplitudes = np.sqrt(task.array.gain(weights, np.vstack([point, twins])))
    for twin, pattern in zip(twins, amplitudes[1:], strict=True):
        if np.linalg.norm(pattern - amplitudes[0]) < 0.2 * np.linalg.norm(amplitudes[0]):
            return [
                f"The position is ambiguous: one at {Position.at(twin).angle_deg:.1f} degrees would read "
                "nearly the same. The beam serves both; narrow [region] to tell them apart."
            ]
    return []
