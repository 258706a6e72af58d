"""Where the receiver is, from a few stored beams' readings and a table of every beam's pattern.

At place p, beam b reads the amplitude g (m + sqrt(v) e), where e is a standard normal variable. With A the
table's amplitude over that of the best beam there,

    m^2 = A^2 + n^2,    v = (r A)^2 + n^2 / 2.

The level g is unknown, and is fitted at each place. So are n, the floor of noise and reflections, and r, the
table's relative error: the posterior runs over a few values of each.
"""

import itertools
from functools import cached_property

import numpy as np

from nfhil.inference.samples import stratified_sample
from nfhil.model.grid import Region
from nfhil.model.stored_patterns import MeasuredPatterns
from nfhil.model.types import Integers, Reals

_ERRORS, _FLOORS = np.array(list(itertools.product((0.04, 0.12, 0.35), (0.006, 0.016, 0.04, 0.1, 0.25)))).T
_OUTSIDE_ODDS = 0.05  # of a place outside the region
_DRAWS = 96
_TEMPERING = 0.5  # beams near each other share their errors, so each reading counts for less than one


class TableMatch:
    def __init__(self, patterns: MeasuredPatterns, region: Region) -> None:
        self.points, self._table = patterns.sampled
        is_inside = (self.points >= region.low) & (self.points <= region.high) | ~patterns.axes
        self._log_prior = np.where(is_inside.all(axis=1), 0, np.log(_OUTSIDE_ODDS))
        self._rows, self._amplitudes = np.zeros(0, int), np.zeros(0)
        # Over the readings y, for each model and place: the sums of y^2 / v, y m / v, and m^2 / v + log v
        self._sums = np.zeros((3, len(_FLOORS), len(self.points)))

    def add(self, rows: Integers, amplitudes: Reals) -> None:
        for row, amplitude in zip(rows, amplitudes, strict=True):
            mean, variance = _moments(self._table[row], _ERRORS[:, None], _FLOORS[:, None])
            self._sums[0] += amplitude**2 / variance
            self._sums[1] += amplitude * mean / variance
            self._sums[2] += mean**2 / variance + np.log(variance)
        self._rows, self._amplitudes = np.append(self._rows, rows), np.append(self._amplitudes, amplitudes)
        vars(self).pop("_posterior", None)

    @cached_property
    def _posterior(self) -> tuple[Reals, Reals]:
        """The probability and the likeliest g of each model and place, each of shape (models, P)."""
        (squares, products, rest), count = self._sums, len(self._rows)
        squares = squares + 1e-300
        inverse = (products + np.sqrt(products**2 + 4 * count * squares)) / (2 * squares)
        log_likelihood = count * np.log(inverse) + (inverse * products - rest) / 2
        log_posterior = _TEMPERING * log_likelihood + self._log_prior
        probabilities = np.exp(log_posterior - log_posterior.max())
        return probabilities / probabilities.sum(), 1 / inverse

    def gains(self, row: int) -> tuple[Reals, Reals]:
        """A beam's power over the best beam's at each place, and each place's probability."""
        return self._table[row] ** 2, self._posterior[0].sum(axis=0)

    def expected_gains(self) -> Reals:
        """Of every beam, shape (B,)."""
        return self._expected(power=2)

    def _expected(self, power: int) -> Reals:
        probabilities = self._posterior[0].sum(axis=0)
        likely = np.flatnonzero(probabilities > 1e-4 * probabilities.max())
        return self._table[:, likely] ** power @ probabilities[likely]

    def most_telling(self, rng: np.random.Generator) -> int:
        """The unread beam on whose reading the likely places differ most.

        That is judged on the root of the amplitude, between the linear scale of the noise and the logarithmic
        one of the table's error.
        """
        probabilities, levels = self._posterior
        model, place = np.unravel_index(stratified_sample(probabilities.ravel(), _DRAWS, rng), levels.shape)
        amplitudes = levels[model, place] * np.hypot(self._table[:, place], _FLOORS[model])
        information = np.sqrt(amplitudes).var(axis=1)
        if len(np.unique(self._rows)) < len(information):
            information[self._rows] = -np.inf
        return int(information.argmax())

    def beam_amplitudes(self) -> tuple[Reals, Reals]:
        """Each beam's expected amplitude and its deviation, from the table and from its own readings."""
        error, floor, level, _ = self._likeliest
        gains = self.expected_gains()
        expected, count = level * np.sqrt(gains + floor**2), len(gains)
        of_place = level**2 * np.maximum(gains - self._expected(power=1) ** 2, 0)
        prior_precision, precision = 1 / ((error * expected) ** 2 + of_place), 2 / (floor * level) ** 2
        total = prior_precision + precision * np.bincount(self._rows, minlength=count)
        sums = np.bincount(self._rows, self._amplitudes, count)
        return (prior_precision * expected + precision * sums) / total, total**-0.5

    def location(self) -> tuple[Reals, Reals]:
        """The mean point (3,) and its deviation (3,)."""
        probabilities = self._posterior[0].sum(axis=0)
        mean = probabilities @ self.points
        return mean, np.sqrt(probabilities @ (self.points - mean) ** 2)

    def residuals(self) -> Reals:
        """What the likeliest place leaves of each amplitude."""
        _, floor, _, place = self._likeliest
        shape = np.hypot(self._table[self._rows, place], floor)
        return self._amplitudes - shape * (shape @ self._amplitudes) / (shape @ shape)

    @property
    def _likeliest(self) -> tuple[float, float, float, int]:
        """Its r, n, g and place."""
        probabilities, levels = self._posterior
        model, place = np.unravel_index(probabilities.argmax(), levels.shape)
        return _ERRORS[model], _FLOORS[model], float(levels[model, place]), int(place)


def _moments(table: Reals, error: Reals, floor: Reals) -> tuple[Reals, Reals]:
    return np.sqrt(table**2 + floor**2), (error * table) ** 2 + floor**2 / 2
