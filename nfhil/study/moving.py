"""One user who moves: the gain that tracking keeps, or that retraining does."""

import numpy as np

from nfhil.bench.load import Bench
from nfhil.engine.following import follow
from nfhil.model.types import Complexes, Reals
from nfhil.sim.channel import Channel
from nfhil.sim.direct_rig import READING_S, DirectRig
from nfhil.sim.walk import Walk
from nfhil.strategies.protocol import Aim, Probes, Strategy
from nfhil.strategies.runner import drive
from nfhil.strategies.tracker import tracking

TRACK = "track"
_WALK_S = 10.0
_MOST_READINGS = 96  # a training with no budget would otherwise go on to fit a channel that keeps changing


def walk_with(
    bench: Bench, start: Channel, seed: int, strategy: Strategy | None, budget: int | None
) -> Reals:
    """The mean readings a second, rate and gain while the user walks. With no strategy, it tracks."""
    settings = bench.settings.simulation
    walk = Walk(bench, start, seed)
    rig, end_s = DirectRig(start, seed, walk, settings.delay_s), settings.still_s + _WALK_S
    if strategy is None:
        beams = _tracked(bench, rig, seed, end_s)
    else:
        beams = _retrained(bench, rig, seed, end_s, strategy, budget)
    since_s, weights = zip(*beams, strict=True)
    scores = []
    for time_s in np.arange(settings.still_s, end_s, 4 * READING_S) + READING_S / 2:
        channel = walk.channel(time_s)
        power = float(channel.power(weights[max(np.searchsorted(since_s, time_s) - 1, 0)]))
        scores.append((np.log2(1 + power / channel.noise_power), power / channel.matched_power))
    return np.array([rig.readings / rig.clock(), *np.mean(scores, axis=0)])


def _tracked(bench: Bench, rig: DirectRig, seed: int, end_s: float) -> list[tuple[float, Complexes]]:
    beams: list[tuple[float, Complexes]] = []

    def note(aim: Aim, now_s: float) -> bool:
        beams.append((now_s + READING_S / 2, rig.channel.formed(aim.beam)[0]))
        return now_s < end_s

    for _ in follow(tracking(bench.task(seed)), rig, note):
        pass
    return beams


def _retrained(
    bench: Bench, rig: DirectRig, seed: int, end_s: float, strategy: Strategy, budget: int | None
) -> list[tuple[float, Complexes]]:
    """At its best: trainings follow one another at once, and their probes never interrupt the last beam."""

    def read(probes: Probes) -> Reals:
        return np.array([reading.power for reading in rig.read(probes.beams, rig.readings)])

    beams: list[tuple[float, Complexes]] = []
    while rig.clock() < end_s:
        outcome, _ = drive(strategy, bench.task([seed, len(beams)], budget or _MOST_READINGS), read)
        beams.append((rig.clock(), rig.channel.formed(outcome.beam)[0]))
    return beams
