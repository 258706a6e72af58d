"""Learning the noise and the signal level, which the posterior takes as given, from the readings."""

import math

import numpy as np

from nfhil.inference.noise import Noise
from nfhil.inference.posterior import Posterior
from nfhil.model.types import Reals

_FAINTEST_SNR = 6.0  # a matched beam weaker than this cannot be found, so no belief is spent on it
_QUIETEST = 1e-6  # of the strongest opening reading
_WORTHWHILE_NATS = 2.5


def open_scales(posterior: Posterior, powers: Reals, noise_power: float | None) -> None:
    """Set the scales from the opening sweep, erring toward too much noise."""
    if noise_power is None:
        noise_power = min(float(np.median(powers)) / math.log(2), float(powers.mean()))
        if len(powers) < 16:
            noise_power = min(noise_power, 0.3)  # few wide beams: the median may well be signal
    noise_power = max(noise_power, _QUIETEST)
    coverage = posterior.boxes.gains[:, : len(powers)].sum(axis=1)
    signal = max(float(powers.sum()) - len(powers) * noise_power, 0)
    doubt = 3 * math.sqrt(len(powers) * noise_power**2 + 2 * noise_power * signal)
    lowest = max((signal - doubt) / float(coverage.max()) / 1.5, _FAINTEST_SNR * noise_power)
    highest = 1.5 * (signal + doubt) / max(float(np.quantile(coverage, 0.02)), 1e-6)
    posterior.reconsider(Noise.of_one_sample(noise_power), lowest, max(highest, 4 * lowest))


def review_scales(posterior: Posterior, noise_power: float | None) -> None:
    """Refit the noise, and centre the ladder of levels on the belief. Known noise is only ever raised."""
    noise = _likelier_noise(posterior, noise_power)
    lowest, highest = _level_span(posterior, noise)
    if noise.spread > 1.9 * posterior.noise.spread:
        posterior.restore()  # what was forgotten was judged too harshly
    moved = abs(np.log(np.array([lowest, highest]) / posterior.levels[[0, -1]])).max() > 0.7
    if noise != posterior.noise or moved:
        posterior.reconsider(noise, lowest, highest)


def _likelier_noise(posterior: Posterior, noise_power: float | None) -> Noise:
    likeliest = posterior.boxes.take(np.argsort(-posterior.belief.sum(axis=1), kind="stable")[:24])
    least = Noise.of_one_sample(max(noise_power or 0, _QUIETEST))

    def evidence(noise: Noise) -> float:
        fit = posterior.fit(likeliest, slice(0, posterior.count), noise, posterior.levels)
        fit += likeliest.log_prior[:, None]
        return float(fit.max() + np.log(np.exp(np.maximum(fit - fit.max(), -45)).sum()))

    best = posterior.noise
    best_evidence = evidence(best) + _WORTHWHILE_NATS
    # Both together, as with more or less noise; then the spread alone, as with longer averaging.
    for floor_step, spread_step in ((2.0, 2**0.5), (0.5, 0.5**0.5), (1.0, 0.5), (1.0, 2.0)):
        trial, last = best, -math.inf
        for _ in range(6):
            trial = Noise(
                max(trial.floor * floor_step, least.floor), max(trial.spread * spread_step, least.spread)
            )
            if (score := evidence(trial)) <= last or score < best_evidence - 2 * _WORTHWHILE_NATS:
                break
            last = score
            if score > best_evidence:
                best, best_evidence = trial, score
    return best


def _level_span(posterior: Posterior, noise: Noise) -> tuple[float, float]:
    belief, levels = posterior.belief.sum(axis=0), posterior.levels
    plausible = levels[belief > 1e-4]
    margin = max(float(levels[1] / levels[0]), 1.3)
    lowest = plausible[0] / (4 if belief[0] > 0.2 else margin)
    highest = plausible[-1] * (4 if belief[-1] > 0.2 else margin)
    lowest = max(float(lowest), _FAINTEST_SNR * 2 * noise.spread**2)
    return lowest, max(float(highest), 2 * lowest)
