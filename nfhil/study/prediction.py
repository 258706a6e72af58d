"""What the simulator expects of an experiment's trainings, at the signal and noise that were measured."""

import math
from dataclasses import replace

import numpy as np

from nfhil.bench.load import Bench
from nfhil.errors import InputError
from nfhil.model.geometry import Position
from nfhil.plugins import names_code
from nfhil.sim.channel import draw_channel
from nfhil.store.tables import Row
from nfhil.strategies.registry import find_strategy
from nfhil.strategies.runner import drive

_MOST_TRAININGS = 200


def predicted_rows(bench: Bench, rows: list[Row]) -> list[Row]:
    """A user's own strategy is left out, since a run folder may not choose what code is run."""
    rows = [row for row in rows if not names_code(row["strategy"])]
    kept = np.random.default_rng(0).permutation(len(rows))[:_MOST_TRAININGS]
    try:
        return [_predicted(bench, rows[number], int(number)) for number in sorted(kept)]
    except InputError:  # an installed strategy that this machine lacks
        return []


def _predicted(bench: Bench, row: Row, seed: int) -> Row:
    place, rng = (
        Position(row["angle_deg"], row["range_m"], row.get("elevation_deg", 0.0)),
        np.random.default_rng(seed),
    )
    channel = draw_channel(bench, rng, place)
    focused = float(channel.power(channel.formed(bench.array.focus(place.point))[0]))
    channel = replace(channel, noise_power=focused * 10 ** ((row["noise_db"] - row["focused_db"]) / 10))
    task = bench.task(seed, row["budget"])
    outcome, used = drive(
        find_strategy(row["strategy"]), task, lambda probes: channel.read(channel.formed(probes.beams), rng)
    )
    power = float(channel.power(channel.formed(outcome.beam)[0]))
    found = {
        "power_db": row["focused_db"] + 10 * math.log10(max(power / focused, 1e-12)),
        "measurements": used,
    }
    return row | found | {"rate": math.log2(1 + power / channel.noise_power)}
