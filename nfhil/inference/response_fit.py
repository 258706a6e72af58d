"""The channel at each spot, the shifters' true states and the receiver's compression, fitted together.

A pattern with weights w and codes c has the field f = sum_n h_n w_n exp(d[c_n]), plus any direct path. Here
d is each state's error, as a complex logarithm. A power meter reads the amplitude sqrt(|f|^2 + floor), and a
coherent one f. Either is then compressed as in Rapp's model of an amplifier: an amplitude u is multiplied by
(1 + (u / saturation)^(2p))^(-1 / 2p).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from nfhil.model.types import Complexes, Integers, Reals

_FALSE_ALARM_RATE = 1e-4  # of taking noise for a flaw
_LEAST_ERROR = 0.003  # of the readings' amplitude: no model is better
_LEAST_COMPRESSION_DB = 0.5
_LEAST_STATE_ERROR = 0.05  # rms; this costs a beam 0.01 dB
_STATE_PRIOR = 0.5  # the rms of the states' errors
_EQUATIONS_PER_STATE = 16
_SMOOTH_TERMS = 7
_SHARPNESS = (1.0, 8.0)  # p: from third-order distortion to nearly a hard limit
_TRIAL_STEPS, _STEPS = 25, 150


class Patterns(NamedTuple):
    """Readings at one spot."""

    weights: Complexes  # (M, N), as the bench's model has them
    codes: Integers  # (M, N)
    values: np.ndarray  # (M,): amplitudes, or a coherent meter's fields

    def joined(self, other: "Patterns") -> "Patterns":
        return Patterns(*(np.concatenate(parts) for parts in zip(self, other, strict=True)))

    def part(self, rows: slice) -> "Patterns":
        return Patterns(self.weights[rows], self.codes[rows], self.values[rows])

    @property
    def equations(self) -> int:
        return len(self.values) * (1 + np.iscomplexobj(self.values))


class Compression(NamedTuple):
    saturation: float  # an amplitude
    sharpness: float

    def gain(self, amplitudes: Reals) -> Reals:
        return (1 + self.drive(amplitudes)) ** (-0.5 / self.sharpness)

    def drive(self, amplitudes: Reals) -> Reals:
        return (amplitudes / self.saturation) ** (2 * self.sharpness)


@dataclass(frozen=True)
class ResponseFit:
    channels: Complexes  # (spots, N)
    directs: Complexes  # (spots,): what arrives whatever the beam
    floor: float = 0.0
    state_errors: Complexes | None = None  # (S,); None if the model's states are right
    compression: Compression | None = None
    misfit: float = math.inf  # the sum of the squared residuals
    unknowns: int = 0

    def formed(self, patterns: Patterns) -> Complexes:
        """The true weights (M, N)."""
        if self.state_errors is None:
            return patterns.weights
        return patterns.weights * np.append(np.exp(self.state_errors), 0)[patterns.codes]

    def fields(self, patterns: Patterns, spot: int = 0) -> Complexes:
        return self.formed(patterns) @ self.channels[spot] + self.directs[spot]

    def predicted(self, patterns: Patterns, spot: int = 0) -> np.ndarray:
        fields = self.fields(patterns, spot)
        values = fields if np.iscomplexobj(patterns.values) else np.sqrt(abs(fields) ** 2 + self.floor)
        return values * self.compression.gain(abs(values)) if self.compression else values

    def compression_db(self, spots: Sequence[Patterns]) -> float:
        """Of the strongest of these readings."""
        if self.compression is None:
            return 0.0
        strongest = np.array([abs(self.fields(each, spot)).max() for spot, each in enumerate(spots)])
        return -20 * math.log10(self.compression.gain(strongest).min())


class Freedom(NamedTuple):
    """What a fit may vary beside the channels."""

    states: int  # how many the shifter has; 0 if they are not to be fitted
    is_surface: bool  # it has a direct path. With a coherent meter, any array is allowed some leakage


def fit_response(spots: Sequence[Patterns], start: ResponseFit, freedom: Freedom) -> ResponseFit:
    """A flaw is kept only if it is large enough to matter, and noise cannot explain it (an F-test)."""
    equations = sum(each.equations for each in spots)

    def solved(start: ResponseFit, basis: Reals | None, steps: int = _STEPS) -> ResponseFit:
        return _Problem(spots, start, basis, freedom).solve(steps)

    def with_compression(best: ResponseFit, basis: Reals | None) -> ResponseFit:
        strongest = max(float(abs(each.values).max()) for each in spots) or 1.0
        warm = start if start.compression else replace(best, compression=Compression(1.2 * strongest, 1.5))
        trial = solved(replace(warm, state_errors=best.state_errors), basis, _TRIAL_STEPS)
        return solved(trial, basis) if _is_significant(trial, best, equations) else best

    best_basis = None
    best = with_compression(solved(replace(start, state_errors=None, compression=None), None), None)
    for basis in _state_bases(freedom.states, equations - best.unknowns):
        known = [each for each in (best.state_errors, start.state_errors) if each is not None]
        trial = solved(
            replace(best, state_errors=(*known, np.zeros(len(basis), complex))[0]), basis, _TRIAL_STEPS
        )
        if not _is_significant(trial, best, equations):
            continue
        trial = solved(trial, basis)
        # More freedom may only have led out of a local minimum, so the simpler fit tries again from there.
        again = solved(replace(trial, state_errors=best.state_errors), best_basis)
        best = min(best, again, key=lambda fit: fit.misfit)
        assert trial.state_errors is not None
        if _is_significant(trial, best, equations) and trial.state_errors.std() > _LEAST_STATE_ERROR:
            best, best_basis = trial, basis
    if best_basis is not None and best.compression is None:  # the states' errors may have hidden it
        best = with_compression(best, best_basis)
    return best if best.compression_db(spots) > _LEAST_COMPRESSION_DB else replace(best, compression=None)


def _state_bases(count: int, spare_equations: int) -> Iterator[Reals]:
    """Shapes (S, terms): an analog shifter's smooth errors, and then an error for each state alone.

    Two states differ from any other two only by a scale and a direct path, so they are not fitted.
    """
    if count <= 2:
        return
    if count > _SMOOTH_TERMS + 1:
        smooth = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), _SMOOTH_TERMS)
        yield np.linalg.qr(smooth)[0][:, 1:] * math.sqrt(count)
    if count <= _SMOOTH_TERMS + 1 or spare_equations > _EQUATIONS_PER_STATE * count:
        yield scipy.linalg.helmert(count).T * math.sqrt(count)


def _is_significant(larger: ResponseFit, smaller: ResponseFit, equations: int) -> bool:
    from scipy.special import fdtrc

    added, left = larger.unknowns - smaller.unknowns, equations - larger.unknowns
    if left < 4 or larger.misfit >= smaller.misfit:
        return False
    return bool(fdtrc(added, left, (smaller.misfit / larger.misfit - 1) * left / added) < _FALSE_ALARM_RATE)


class _Problem:
    """The most probable values with the noise unknown, by L-BFGS. `start` says which flaws there are.

    The unknowns are complex: the channels, the direct paths, the states' terms, the floor's square root, and
    the compression's log saturation and sharpness. All are scaled to about the same curvature.
    """

    def __init__(
        self, spots: Sequence[Patterns], start: ResponseFit, basis: Reals | None, freedom: Freedom
    ) -> None:
        self._spots, self._start = spots, start
        self._is_coherent = np.iscomplexobj(spots[0].values)
        self._equations = sum(each.equations for each in spots)
        count, elements = start.channels.shape
        self._basis = np.zeros((0, 0)) if basis is None else basis
        powers = np.mean(abs(start.channels) ** 2, axis=1) + 1e-300
        has_direct = freedom.is_surface or self._is_coherent
        # An offset of all states reads just like a direct path, so beside them leakage is taken to be small.
        direct_prior = 1e-3 if basis is not None and not freedom.is_surface else 100.0 * elements
        sizes = [count * elements, count, self._basis.shape[1], 1, 1]
        self._ends = np.cumsum(sizes)[:-1]
        level, small = math.sqrt(powers.mean()), 1 / math.sqrt(elements)
        direct_unit = has_direct * level * min(small, math.sqrt(direct_prior))
        units = [level, direct_unit, small / math.sqrt(count), 2 * level * small, 2 * small]
        self._units = np.repeat(units, sizes)
        priors = [
            np.repeat(2 * powers, elements),
            direct_prior * powers,
            np.full(sizes[2], _STATE_PRIOR**2) / sizes[2],
        ]
        self._precision = np.append(1 / np.concatenate(priors), [0, 0])
        self._least_misfit = (
            _LEAST_ERROR**2 * sum(float(np.vdot(each.values, each.values).real) for each in spots) + 1e-300
        )
        self._unknowns = 2 * (count * (elements + has_direct) + sizes[2] + bool(start.compression))
        self._least_root = 0.03 * level  # the floor cannot leave 0, where its slope is 0

    def solve(self, steps: int) -> ResponseFit:
        from scipy.optimize import minimize  # a training imports this module, and should not wait for that

        start, units = self._start, self._units
        saturation, sharpness = start.compression or (1.0, _SHARPNESS[0])
        terms = (
            np.zeros(0) if start.state_errors is None else start.state_errors @ self._basis / len(self._basis)
        )
        last = [max(math.sqrt(start.floor), self._least_root), complex(math.log(saturation), sharpness)]
        values = np.concatenate([start.channels.ravel(), start.directs, terms, last])
        scaled = np.divide(values, units, out=np.zeros_like(values), where=units > 0)
        found = minimize(
            self._cost,
            scaled.view(float),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": steps, "ftol": 1e-7},
        )
        fit = self._fit_of(found.x.view(complex) * units)
        residuals = (each.values - fit.predicted(each, spot) for spot, each in enumerate(self._spots))
        misfit = sum(float(np.vdot(each, each).real) for each in residuals)
        return replace(fit, misfit=misfit + self._least_misfit, unknowns=self._unknowns)

    def _fit_of(self, values: Complexes) -> ResponseFit:
        channels, directs, terms, (root,), (limit,) = np.split(values, self._ends)
        saturation = (
            self._start.compression
            and math.exp(np.clip(limit.real - math.log(self._least_root), -3, 30)) * self._least_root
        )
        return ResponseFit(
            channels.reshape(self._start.channels.shape),
            directs,
            0.0 if self._is_coherent else float(root.real**2),
            self._basis @ terms if len(terms) else None,
            Compression(saturation, float(np.clip(limit.imag, *_SHARPNESS))) if saturation else None,
        )

    def _cost(self, scaled: Reals) -> tuple[float, Reals]:
        """Minus the log posterior, and its gradient."""
        values = scaled.view(complex) * self._units
        fit, misfit, slopes = self._fit_of(values), self._least_misfit, np.zeros_like(values)
        by_channel, by_direct, by_term, by_root, by_limit = np.split(slopes, self._ends)
        for spot, patterns in enumerate(self._spots):
            weights, channel = fit.formed(patterns), fit.channels[spot]
            own, by_field, by_floor, limit = _misfit(
                weights @ channel + fit.directs[spot], patterns.values, fit
            )
            misfit += own
            by_channel.reshape(fit.channels.shape)[spot] = (by_field.conj() @ weights).conj()
            by_direct[spot] = by_field.sum()
            by_root += 2 * values[-2].real * by_floor
            by_limit += limit
            if len(by_term):
                weights *= channel
                weights *= by_field.conj()[:, None]
                by_term += _sums_by_code(weights, patterns.codes, len(self._basis)).conj() @ self._basis
        if (
            not _SHARPNESS[0] < values[-1].imag < _SHARPNESS[1]
            and by_limit.imag[0] * (values[-1].imag - 2) < 0
        ):
            by_limit.imag = 0
        cost = (
            self._equations / 2 * math.log(misfit / self._least_misfit) + self._precision @ abs(values) ** 2
        )
        slopes = slopes * self._equations / 2 / misfit + 2 * self._precision * values
        return float(cost), (slopes * self._units).view(float)


def _misfit(
    fields: Complexes, values: np.ndarray, fit: ResponseFit
) -> tuple[float, Complexes, float, complex]:
    """The sum of the squared residuals; and its slopes by each field, the floor and the compression."""
    powers = abs(fields) ** 2 + fit.floor + 1e-300
    amplitudes, is_coherent = np.sqrt(powers), np.iscomplexobj(values)
    gain = fit.compression.gain(amplitudes) if fit.compression else 1.0
    predicted = (fields if is_coherent else amplitudes) * gain
    residual = values - predicted
    by_log_gain = -2 * (residual.conj() * predicted).real
    by_log_amplitude, by_limit = 0 * powers if is_coherent else by_log_gain, 0j
    if fit.compression:
        drive, sharpness = fit.compression.drive(amplitudes), fit.compression.sharpness
        share = drive / (1 + drive)
        by_sharpness = np.log1p(drive) / (2 * sharpness) - share * np.log(
            amplitudes / fit.compression.saturation
        )
        by_limit = complex(by_log_gain @ share, by_log_gain @ by_sharpness / sharpness)
        by_log_amplitude = by_log_amplitude - by_log_gain * share
    by_field = by_log_amplitude * fields / powers - (2 * residual * gain if is_coherent else 0)
    by_floor = 0.0 if is_coherent else float((by_log_amplitude / powers).sum() / 2)
    return float(np.vdot(residual, residual).real), by_field, by_floor, by_limit


def _sums_by_code(values: Complexes, codes: Integers, states: int) -> Complexes:
    real, imaginary = (
        np.bincount(codes.ravel(), part.ravel(), states)[:states] for part in (values.real, values.imag)
    )
    return real + 1j * imaginary


def channel_variances(patterns: Patterns, fit: ResponseFit, has_direct: bool) -> tuple[Reals, Reals]:
    """Of each entry of one spot's channel: along its amplitude, and across it (the Cramer-Rao bound)."""
    channel, fields, predicted = fit.channels[0], fit.fields(patterns), fit.predicted(patterns)
    amplitudes = np.sqrt(abs(fields) ** 2 + fit.floor + 1e-300)
    rows = fit.formed(patterns) * np.exp(1j * np.angle(channel))
    rows = np.column_stack([rows, np.ones((len(rows), int(has_direct)))])
    rows *= (fields.conj() / amplitudes * abs(predicted) / amplitudes)[:, None]
    share = 1 / (1 + fit.compression.drive(amplitudes)[:, None]) if fit.compression else 1
    jacobian = np.column_stack([rows.real, -rows.imag]) * share
    if np.iscomplexobj(patterns.values):
        jacobian = np.vstack([jacobian, np.column_stack([rows.imag, rows.real])])
    size, power = rows.shape[1], float(np.mean(abs(channel) ** 2)) + 1e-300
    misfit = float(np.sum(abs(patterns.values - predicted) ** 2))
    noise = max(misfit / max(patterns.equations - 2 * size, patterns.equations / 20), _LEAST_ERROR**2 * power)
    common_phase = np.concatenate([np.zeros(size), abs(channel), np.zeros(int(has_direct))]) / math.sqrt(
        power
    )
    information = jacobian.T @ jacobian * (power / noise)
    information += np.eye(2 * size) + 1e4 * np.outer(
        common_phase, common_phase
    )  # that phase is of no interest
    along, across = (
        np.diag(scipy.linalg.inv(information, assume_a="pos")).reshape(2, size)[:, : len(channel)] * power
    )
    return along, across
