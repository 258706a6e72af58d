"""Monte Carlo comparisons: every strategy on the same users."""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import joblib
import numpy as np
from scipy.special import stdtrit

from nfhil.bench.load import Bench
from nfhil.errors import InputError
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.model.types import Reals
from nfhil.sim.channel import Channel, draw_channel
from nfhil.strategies.protocol import Probes, Strategy
from nfhil.strategies.registry import TIME_DELAY, distinct_names, find_strategy
from nfhil.strategies.runner import drive, one_thread
from nfhil.study.moving import TRACK, walk_with
from nfhil.study.position_bound import PositionBound
from nfhil.study.settings import Condition, Study
from nfhil.study.time_delay import rainbow_for, read_pilots

Row = dict[str, Any]
Advance = Callable[[int, int], None]  # how much is done, of how much

_USERS_PER_JOB = 25
_UNKNOWN = (math.nan, math.nan)
POSITION_KEYS = ("angle_rmse_deg", "range_rmse_m", "angle_crb_deg", "range_crb_m")
PERFECT = "perfect"  # the bound that knows the channel; it is no strategy


@dataclass(frozen=True)
class Trial:
    """One strategy under one condition. Each user's numbers depend on the seed and that user alone."""

    bench: Bench  # already changed to the condition
    study: Study
    condition: Condition
    strategy: str | Strategy
    name: str
    bandwidth_hz: float | None = None

    def run(self, users: range) -> Reals:
        """Each user's measurements, rate and gain, and then `POSITION_KEYS` before their RMS; (users, 7)."""
        with one_thread():
            return np.array([self._one(user) for user in users])

    @cached_property
    def _found(self) -> Strategy:
        return find_strategy(self.strategy)

    def _one(self, user: int) -> list[float]:
        placing, noise, choices = (
            np.random.default_rng([self.study.seed, user, stream]) for stream in (1, 2, 3)
        )
        fading = self.bench.settings.simulation.fading
        channel = draw_channel(self.bench, placing, range_m=self.condition.distance_m, fading=fading)
        if self.condition.speed_m_s is not None:
            strategy = None if self.strategy == TRACK else self._found
            seed = int(choices.integers(1 << 31))
            return [*walk_with(self.bench, channel, seed, strategy, self.condition.budget), *_UNKNOWN * 2]
        outcome, measurements, bounds = self._search(channel, noise, choices)
        weights = channel.matched_weights if outcome is None else channel.formed(outcome.beam)[0]
        power, errors = float(channel.power(weights)), _UNKNOWN
        if outcome is not None and (found := outcome.estimate):
            range_m = found.range_m if found.range_m and self.bench.array.geometry.knows_range else math.nan
            errors = found.angle_deg - channel.position.angle_deg, range_m - channel.position.range_m
        rate = math.log2(1 + power / channel.noise_power)
        return [measurements, rate, power / channel.matched_power, *errors, *bounds]

    def _search(
        self, channel: Channel, noise: np.random.Generator, choices: np.random.Generator
    ) -> tuple[Outcome | None, int, tuple[float, float]]:
        """The outcome, or None for the perfect beam; the measurements; and the bounds on angle and range."""
        array = self.bench.array
        if self.strategy == PERFECT:
            return None, 0, _UNKNOWN
        if self.strategy == TIME_DELAY:
            assert self.bandwidth_hz is not None
            rainbow = rainbow_for(self.bench, self.study, self.bandwidth_hz, self.condition.budget)
            point = rainbow.locate(read_pilots(rainbow, channel, self.study.shared_energy, noise))
            return Outcome(array.focus(point), Estimate.at(point)), rainbow.pilots, _UNKNOWN
        bound = PositionBound(array, self.bench.region, channel)

        def read(probes: Probes) -> Reals:
            bound.add(probes.beams.weights)
            return channel.read(channel.formed(probes.beams), noise)

        noise_power = channel.noise_power if self.study.known_noise else None
        outcome, used = drive(self._found, self.bench.task(choices, self.condition.budget, noise_power), read)
        angle_deg, range_m = bound.deviations()
        return outcome, used, (angle_deg, range_m if array.geometry.knows_range else math.nan)


def run_study(
    bench: Bench,
    strategies: Sequence[str | Strategy],
    study: Study,
    jobs: int | None,
    advance: Advance | None = None,
) -> list[Row]:
    """`jobs` is the number of worker processes; None takes every core, or joblib's configured backend."""
    strategies = strategies.replace(",", " ").split() if isinstance(strategies, str) else strategies
    if not strategies or jobs == 0:
        raise InputError("The study has no strategy, or no worker.", "Give at least one of each.")
    for strategy in strategies:
        if strategy in ((PERFECT, TIME_DELAY) if study.speed_m_s else (TRACK,)):
            raise InputError(
                f"'{strategy}' does not suit these users.",
                "Only 'track' needs --speed-m-s, and the bounds refuse it.",
            )
        if strategy not in (PERFECT, TIME_DELAY, TRACK):
            find_strategy(strategy)
    benches = {condition: _under(bench, condition) for condition in study.conditions}
    # By strategy first, so that a worker's store holds one strategy's beams at a time.
    trials = [
        Trial(changed, study, condition, strategy, name, bandwidth_hz)
        for strategy, name in zip(strategies, distinct_names(strategies), strict=True)
        for bandwidth_hz in (study.bandwidth_hz if strategy == TIME_DELAY else [None])
        for condition, changed in benches.items()
    ]
    batches = [
        range(study.trials)[first : first + _USERS_PER_JOB]
        for first in range(0, study.trials, _USERS_PER_JOB)
    ]
    workers = jobs or (-1 if len(trials) * len(batches) > 4 else 1)
    parts = joblib.Parallel(workers, return_as="generator", max_nbytes=None)(
        joblib.delayed(trial.run)(users) for trial, users in itertools.product(trials, batches)
    )
    rows: list[Row] = []
    scores = []
    with warnings.catch_warnings():
        # joblib replaces a worker whose stored codewords have grown, and loses no job by it.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        for done, part in enumerate(parts, 1):
            scores.append(part)
            if len(scores) == len(batches):
                rows.append(_summary(trials[len(rows)], np.concatenate(scores)))
                scores = []
            if advance is not None:
                advance(done, len(trials) * len(batches))
    return rows


def _under(bench: Bench, condition: Condition) -> Bench:
    if condition.bits and bench.settings.array.states:
        raise InputError("A measured state table fixes the bits.", "Remove array.states to sweep them.")
    array = {"phase_bits": condition.bits, "rf_chains": condition.rf_chains}
    simulation = {"snr_db": condition.snr_db, "speed_m_s": condition.speed_m_s}
    return bench.changed(
        array={key: value for key, value in array.items() if value is not None},
        simulation={key: value for key, value in simulation.items() if value is not None},
    )


def _summary(trial: Trial, scores: Reals) -> Row:
    settings, count = trial.bench.settings, len(scores)
    scores, errors = scores[:, :3], scores[:, 3:]
    # A far-field winner has no range. The RMS is of the users who got one, if most did.
    rms = [math.sqrt(np.nanmean(each**2)) if np.isnan(each).mean() < 0.5 else None for each in errors.T]
    measurements, rate, gain = scores.mean(axis=0).tolist()
    half_widths = [None] * 3
    if count > 1:
        half_widths = (stdtrit(count - 1, 0.975) * scores.std(axis=0, ddof=1) / np.sqrt(count)).tolist()
    return {
        "strategy": trial.name,
        "bandwidth_hz": trial.bandwidth_hz,
        "snr_db": settings.simulation.snr_db,
        "distance_m": trial.condition.distance_m,
        "budget": trial.condition.budget,
        "bits": settings.array.phase_bits,
        "rf_chains": settings.array.rf_chains,
        "speed_m_s": trial.condition.speed_m_s,
        "trials": count,
        "measurements": int(measurements) if measurements.is_integer() else measurements,
        "rate": rate,
        "rate_ci95": half_widths[1],
        "gain": gain,
        "gain_ci95": half_widths[2],
        "gain_p10": float(np.quantile(scores[:, 2], 0.1)),
        **dict(zip(POSITION_KEYS, rms, strict=True)),
    }


def label_of(row: Row) -> str:
    return row["strategy"] + (f" {row['bandwidth_hz'] / 1e6:g} MHz" if row["bandwidth_hz"] else "")


def swept_keys(rows: list[Row]) -> list[str]:
    return [key for key in Condition._fields if len({row[key] for row in rows}) > 1]
