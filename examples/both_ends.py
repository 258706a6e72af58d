"""Align a link that has an array at each end, by training one end at a time.

While one end trains, the other holds its beam, and is then just an antenna. Each end has its own bench.
"""

import numpy as np

import nfhil

REGION = {"angle_deg": [-50, 50], "range_m": [4, 4]}
TRANSMITTER = {"array": {"elements": 32, "frequency_hz": 28e9, "phase_bits": 6}, "region": REGION}
RECEIVER = {"array": {"elements": 16, "frequency_hz": 28e9, "phase_bits": 6}, "region": REGION}
MOST_ROUNDS = 4


class Board:
    """A stand-in for one end's board, so that this file runs anywhere. Put your own in its place."""

    def __init__(self, elements: int) -> None:
        self.weights = np.ones(elements, complex)

    def set_codes(self, codes: np.ndarray) -> None:
        self.weights = np.exp(-2j * np.pi * codes / 64)

    def field_toward(self, angle_deg: float) -> complex:
        phases = np.pi * np.sin(np.radians(angle_deg)) * np.arange(len(self.weights))
        return np.exp(1j * phases) @ self.weights / len(self.weights)


class Meter:
    """Likewise for the receiver's power. Two perfect beams read 1."""

    def __init__(self, transmitter: Board, receiver: Board) -> None:
        self._transmitter, self._receiver, self._rng = transmitter, receiver, np.random.default_rng(0)

    def read_power(self) -> float:
        direct = self._transmitter.field_toward(18) * self._receiver.field_toward(-31)
        reflected = 0.3 * self._transmitter.field_toward(-35) * self._receiver.field_toward(22)
        return abs(direct + reflected + self._rng.normal(0, 0.002, 2) @ [1, 1j]) ** 2


def align(transmitter: nfhil.Board, receiver: nfhil.Board, meter: nfhil.Meter) -> list[nfhil.Result]:
    """Returns each end's last result, and leaves both beams on their boards."""
    # A narrow beam at the far end could have a null toward this one, so the receiver starts wide.
    with nfhil.open_bench(RECEIVER, board=receiver, meter=meter) as session:
        session.set_beam(nfhil.design(RECEIVER, cover=[nfhil.Sector(**REGION)]))

    last_db = -np.inf
    for _ in range(MOST_ROUNDS):
        results = [
            nfhil.train(bench, board=board, meter=meter, strategy="adaptive")
            for bench, board in ((TRANSMITTER, transmitter), (RECEIVER, receiver))
        ]
        gain_db, last_db = results[-1].power_db - last_db, results[-1].power_db
        if gain_db < 0.3:
            break
    return results


if __name__ == "__main__":
    ends = Board(32), Board(16)
    meter = Meter(*ends)
    results = align(*ends, meter)
    for name, result in zip(("Transmitter", "Receiver"), results, strict=True):
        print(name, result.estimate, *result.warnings, sep="\n  ")
