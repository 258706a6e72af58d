"""The simulator's truth: where the receiver is, the room, and the array's errors."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from nfhil.bench.load import Bench
from nfhil.bench.places import position_of
from nfhil.codebook.beams import Beams
from nfhil.codebook.frontend import FrontEnd, unit_norm
from nfhil.codebook.rewiring import Rewiring, formed_weights
from nfhil.codebook.stored import StoredBeams
from nfhil.model.geometry import Position
from nfhil.model.types import Complexes, Reals
from nfhil.sim.true_array import TrueArray


@dataclass(frozen=True, eq=False)
class Channel:
    """The field is `weights @ row + constant`. A perfect beam's power is about N, and the noise 1 / SNR."""

    position: Position
    row: Complexes
    noise_power: float
    points: Reals  # (paths, 3), the direct one first
    amplitudes: Complexes  # (paths,)
    errors: Complexes  # (N,)
    constant: complex = 0  # a path round the array
    rewiring: Rewiring | None = None  # if the array's wiring or states are not those of the bench's model
    compression_db: float = 0.0  # the receiver's, at a power of N

    def formed(self, beams: Beams) -> Complexes:
        """The weights (B, N) that the array really forms."""
        return formed_weights(beams, self.rewiring)

    def compressed(self, fields: Complexes) -> Complexes:
        """A soft limiter."""
        if not self.compression_db:
            return fields
        return (
            fields
            * (1 + (10 ** (self.compression_db / 5) - 1) * (abs(fields) ** 2 / len(self.row)) ** 2) ** -0.25
        )

    @property
    def matched_power(self) -> float:
        return float(np.linalg.norm(self.row) + abs(self.constant)) ** 2

    @property
    def matched_weights(self) -> Complexes:
        return unit_norm(self.row.conj()) * np.exp(1j * np.angle(self.constant))

    def best_power(self, array: FrontEnd) -> float:
        array = self.rewiring.array if self.rewiring else array
        return float(self.power(array.match(self.row, self.constant).weights[0]))

    def power(self, weights: Complexes) -> Reals:
        return abs(weights @ self.row + self.constant) ** 2

    def read(self, weights: Complexes, rng: np.random.Generator) -> Reals:
        """One noisy sample's power for each of the weights (B, N)."""
        noise = complex_noise(rng, len(weights), self.noise_power)
        return abs(self.compressed(weights @ self.row + self.constant) + noise) ** 2

    def loss_db(self, weights: Complexes, array: FrontEnd) -> float:
        """How far weights (N,) fall short of the best beam that the array can form."""
        best, found = self.best_power(array), float(self.power(weights))
        return float(10 * np.log10(max(best, found) / max(found, 1e-12 * best)))


class _ChannelOfBeams(Channel):
    """Its row holds each stored beam's field, and a perfect match is the best of those."""

    @property
    def matched_power(self) -> float:
        return float(self.power(self.matched_weights))

    @property
    def matched_weights(self) -> Complexes:
        return (np.arange(len(self.row)) == abs(self.row + self.constant).argmax()).astype(complex)


def complex_noise(rng: np.random.Generator, count: int, power: float) -> Complexes:
    return rng.standard_normal(2 * count).view(complex) * math.sqrt(power / 2)


def draw_channel(
    bench: Bench,
    rng: np.random.Generator,
    at: Position | None = None,
    *,
    range_m: float | None = None,
    fading: bool = False,
) -> Channel:
    """Positions are even in the sines of the angles and in metres. The errors belong to the bench."""
    simulation, geometry = bench.settings.simulation, bench.array.geometry
    position = Position.at(bench.region.at(rng.random(3), "metres"))
    path_gain = complex_noise(rng, 1, 1.0)[0]
    if at or simulation.at:
        position = at or position_of(simulation.at or (), geometry)
    position = replace(position, range_m=range_m or position.range_m)
    count = simulation.reflections
    # A reflection comes from the receiver's image in a wall: from any direction, and from farther away.
    images = np.column_stack(
        [
            rng.uniform(-0.95, 0.95, count),
            rng.uniform(-0.6, 0.6, count) * geometry.steers_elevation,
            1 / (position.range_m * rng.uniform(1.1, 3, count)),
        ]
    )
    share = simulation.reflected_share if count else 0.0
    echoes = complex_noise(rng, count, 1.0)
    echoes *= math.sqrt(share) / (np.linalg.norm(echoes) or 1)
    amplitudes = np.append(math.sqrt(1 - share), echoes)
    amplitudes *= path_gain if fading else path_gain / abs(path_gain)
    points, array = np.vstack([position.point, images]), true_array(bench)
    channel = (_ChannelOfBeams if isinstance(bench.array, StoredBeams) else Channel)(
        position,
        amplitudes @ array.field(points),
        10 ** (-simulation.snr_db / 10),
        points,
        amplitudes,
        array.errors,
        rewiring=array.rewiring,
        compression_db=simulation.compression_db,
    )
    if simulation.bypass_db is None:
        return channel
    size = math.sqrt(channel.best_power(bench.array)) * 10 ** (simulation.bypass_db / 20)
    return replace(channel, constant=size * np.exp(2j * np.pi * rng.random()))


@lru_cache(maxsize=4)  # a study draws thousands of users for one bench
def true_array(bench: Bench) -> TrueArray:
    return TrueArray(bench)


def moved(bench: Bench, channel: Channel, position: Position) -> Channel:
    """The receiver elsewhere in the same room. Its level falls as in free space from the region's middle."""
    points, amplitudes = np.vstack([position.point, channel.points[1:]]), channel.amplitudes.copy()
    extra_m = position.range_m - channel.position.range_m
    amplitudes[0] *= np.exp(-1j * bench.array.geometry.wavenumber * extra_m)
    spreading = math.sqrt(math.prod(bench.region.range_m)) / position.range_m
    row = spreading * amplitudes @ true_array(bench).field(points)
    return replace(channel, position=position, row=row, points=points, amplitudes=amplitudes)
