"""The likelihood of a reading, which the search, the fits, the checks and the tracker all share.

A beam w reads the amplitude sqrt(|a row(point) @ w + c|^2 + floor), for a path of amplitude a and a direct
path c. The scatter around that is the noise's, and the model's own error. It has Student's heavy tails, so
that one glitch or reflection does not rule the truth out for good.
"""

import numpy as np

from nfhil.inference.noise import Noise
from nfhil.model.types import Reals

DEGREES_OF_FREEDOM = 16  # with these, the upper tail of noise alone is Rayleigh's down to 1 in 1,000
_SLACK_COST = 1.2  # in squared deviations: about half of a cell is taken to read as its centre does


def log_likelihood(
    measured: Reals | float, power: Reals, noise: Noise, error: Reals | float, slack: Reals | None = None
) -> Reals:
    """Of `measured` amplitudes, up to a constant. All arguments are broadcast together.

    Args:
        measured: The square roots of the readings.
        power: The signal power that the hypothesis predicts.
        noise: The receiver's noise.
        error: The variance of the predicted amplitude.
        slack: For a hypothesis that stands for a whole cell, how far the amplitude may differ within it.
            The cell is then scored by its best part, or a beam's edge inside it could rule it out.
    """
    mean, variance = noise.moments(power)
    variance += error
    miss = abs(measured - mean)
    misfit = miss**2 / variance
    if slack is not None:
        misfit = np.minimum(misfit, np.maximum(miss - slack, 0) ** 2 / variance + _SLACK_COST)
    return -(DEGREES_OF_FREEDOM + 1) / 2 * np.log(1 + misfit / DEGREES_OF_FREEDOM) - np.log(variance) / 2
