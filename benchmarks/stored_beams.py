"""Searches among 1,024 stored beams, on arrays that share no code with the simulator.

Each table is measured with noise, on a grid. The users stand anywhere between its rows.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nfhil
from benchmarks.common import scratch
from benchmarks.rough_array import ELEMENTS, RoughArray
from nfhil.model.types import Complexes, Reals

BEAMS = 1024
TABLE_SNR_DB = 35


class Board(NamedTuple):
    response: Callable[[Reals], Complexes]  # at (azimuth, elevation) in degrees
    weights: Complexes  # (BEAMS, N)
    aims_deg: Reals  # (BEAMS, 2), as its maker would list them
    table_deg: Reals  # (P, 2)

    def read(self, place: Reals, snr_db: float, rng: np.random.Generator) -> tuple[Reals, Callable]:
        """Every beam's power, and a function that reads some. The SNR is that of the best beam."""
        fields = self.weights @ self.response(place)
        noise = abs(fields).max() * 10 ** (-snr_db / 20) / np.sqrt(2)

        def measure(beams: int | slice) -> Reals:
            return (
                abs(fields[beams] + noise * rng.standard_normal((*np.shape(fields[beams]), 2)) @ [1, 1j]) ** 2
            )

        return abs(fields) ** 2, measure


def grid(azimuths: Reals, elevations: Reals) -> Reals:
    return np.stack(np.meshgrid(azimuths, elevations), axis=-1).reshape(-1, 2)


def quantized(weights: Complexes, bits: int) -> Complexes:
    step = 2 * np.pi / 2**bits
    return np.exp(1j * step * np.round(np.angle(weights) / step))


def flawed_grid(rows: int, columns: int, aims_deg: Reals, table_deg: Reals) -> Board:
    """Two bits, with element errors of 30 degrees and 2 dB that its maker did not know of."""
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(rows * columns), columns)
    errors = 10 ** (rng.normal(0, 2, len(row)) / 20) * np.exp(1j * np.radians(rng.normal(0, 30, len(row))))

    def ideal(place: Reals) -> Complexes:
        azimuth, elevation = np.radians(place)
        return np.exp(1j * np.pi * (column * np.sin(azimuth) * np.cos(elevation) + row * np.sin(elevation)))

    weights = quantized(np.array([ideal(aim).conj() for aim in aims_deg]), 2)
    return Board(
        lambda place: errors * ideal(place) * np.cos(np.radians(place[0])), weights, aims_deg, table_deg
    )


def rough(*, is_focused: bool) -> Board:
    """Its beams are focused by its true response; or as if it were a line, so that they point nowhere."""
    array, aims_deg = RoughArray(0), grid(np.linspace(-60, 60, BEAMS), np.zeros(1))
    as_a_line = np.exp(1j * np.pi * np.outer(np.sin(np.radians(aims_deg[:, 0])), np.arange(ELEMENTS)))
    responses = np.array([array.response(aim) for aim in aims_deg[:, 0]]) if is_focused else as_a_line
    table_deg = grid(np.arange(-60, 61, 1.5), np.zeros(1))
    return Board(lambda place: array.response(place[0]), quantized(responses.conj(), 2), aims_deg, table_deg)


def boards() -> dict[str, Board]:
    horizon = np.zeros(1)
    line = grid(np.linspace(-60, 60, BEAMS), horizon), grid(np.arange(-60, 61.0), horizon)
    plane = (
        grid(*np.linspace([-45, -30], [45, 30], 32).T),
        grid(np.arange(-45, 46, 3.0), np.arange(-30, 31, 3.0)),
    )
    return {
        "rough, focused beams": rough(is_focused=True),
        "rough, unfocused beams": rough(is_focused=False),
        "line of 32": flawed_grid(1, 32, *line),
        "12 x 12": flawed_grid(12, 12, *plane),
    }


def write_files(board: Board, folder: Path, rng: np.random.Generator) -> None:
    def write(name: str, header: str, *columns: Reals) -> None:
        np.savetxt(folder / name, np.column_stack(columns), "%.6g", ",", header=header, comments="")

    levels_db = [
        10 * np.log10(board.read(place, TABLE_SNR_DB, rng)[1](slice(None))) for place in board.table_deg
    ]
    names = ",".join(f"beam{number}_db" for number in range(BEAMS))
    write("table.csv", f"angle_deg,elevation_deg,{names}", board.table_deg, np.array(levels_db))
    write("list.csv", "beam,angle_deg,elevation_deg", np.arange(BEAMS), board.aims_deg)


def main(users: int) -> None:
    print(
        "| Array | File | Strategy | SNR | Readings | Of the best beam | Worst | Warned | Silent, over 3 dB |"
    )
    for name, board in boards().items():
        with scratch() as folder:
            write_files(board, folder, np.random.default_rng(1))
            for file, strategy, budget, snr_db in (
                ("table", "adaptive", 16, 30),
                ("table", "adaptive", 32, 30),
                ("table", "adaptive", 32, 20),
                ("table", "hierarchical", None, 30),
                ("list", "hierarchical", None, 30),
            ):
                bench = {"array": {"beams": str(folder / f"{file}.csv"), "frequency_hz": 60e9}}
                rng, scores = np.random.default_rng(2), []
                for user in range(users):
                    place = 0.95 * rng.uniform(board.table_deg.min(axis=0), board.table_deg.max(axis=0))
                    powers, measure = board.read(place, snr_db, rng)
                    result = nfhil.train(bench, strategy=strategy, budget=budget, measure=measure, seed=user)
                    scores.append(
                        (result.measurements, powers[result.beam] / powers.max(), bool(result.warnings))
                    )
                readings, gains, warned = np.array(scores).T
                print(
                    f"| {name} | {file} | `{strategy}` | {snr_db} dB | {readings.mean():.0f} "
                    f"| {gains.mean():.3f} | {gains.min():.2f} "
                    f"| {warned.sum():.0f} | {((gains < 0.5) & (warned == 0)).sum()} |",
                    flush=True,
                )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50)
