"""Fuzz targets for the data files that a bench or a command names. Each goes through the public interface."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import nfhil
from nfhil.api.targets import targets_of
from nfhil.bench.load import load_bench
from nfhil.store.log import read_log

_DATA = Path(__file__).parent.parent / "tests" / "data"
_ARRAY = {"elements": 4, "frequency_hz": 28e9, "phase_bits": 2}
_REGION = {"angle_deg": [-30, 30], "range_m": [1, 3]}
_ANGLES_DEG = range(-40, 41, 10)


def _saved(data: bytes, name: str = "data.csv") -> str:
    Path(name).write_bytes(data)
    return name


def _csv(header: str, rows: Any) -> bytes:
    return "\n".join([header, *(",".join(f"{cell:.4g}" for cell in row) for row in rows), ""]).encode()


def _require_usable(array: dict[str, Any]) -> None:
    """Whatever loads must give a finite beam, with finite gain, for a place in its own region."""
    bench = load_bench({"array": array, "region": _REGION | {"elevation_deg": [0, 0]}})
    middle = (bench.region.low + bench.region.high) / 2
    weights = bench.array.focus(middle).weights
    assert np.isfinite(weights).all() and weights.any()
    assert np.isfinite(bench.array.gain(weights, middle[None])).all()


def _named_by(key: str, *, without: tuple[str, ...] = ()) -> Callable[[bytes], None]:
    array = {name: value for name, value in _ARRAY.items() if name not in without}
    return lambda data: _require_usable(array | {key: _saved(data)})


def _pattern_seeds() -> list[bytes]:
    cut = "".join(f"{angle} {min(angle, 360 - angle) / 9:g}\n" for angle in range(0, 360, 30))
    msi = f"NAME a\nFREQUENCY 28000\nHORIZONTAL 12\n{cut}VERTICAL 12\n{cut}".encode()
    wide = (
        "Theta [deg],dB(GainTotal) [] - Freq='28GHz' Phi='0deg',dB(GainTotal) [] - Freq='28GHz' Phi='90deg'"
    )
    rows = [(angle, 6 - abs(angle) / 9, 6 - abs(angle) / 7) for angle in _ANGLES_DEG]
    return [
        _csv("angle_deg,gain_db", [row[:2] for row in rows]),
        _csv(wide, rows),
        _csv("Freq [GHz],Phi [deg],Theta [deg],dB(GainTotal) []", [(28, 0, *row[:2]) for row in rows]),
        b"".join((_DATA / "as-saved" / "cst-farfield.txt").read_bytes().splitlines(keepends=True)[:12]),
        msi,
    ]


def _manifold_seeds() -> list[bytes]:
    phases = [(angle, math.pi * math.sin(math.radians(angle))) for angle in _ANGLES_DEG]
    return [
        _csv("angle_deg,re0,im0,re1,im1", [(at, 1, 0, math.cos(by), math.sin(by)) for at, by in phases]),
        _csv(
            "x_mm,z_mm,mag0_db,phase0_deg,mag1_db,phase1_deg",
            [(30 * at, 2000, 0, 0, -1, math.degrees(by)) for at, by in phases],
        ),
    ]


def _beams_seeds() -> list[bytes]:
    levels = [(at, *(-abs(at - aim) / 3 for aim in (-20, 0, 20))) for at in _ANGLES_DEG]
    return [
        _csv("beam,angle_deg", enumerate(_ANGLES_DEG)),
        _csv("angle_deg,beam0_db,beam1_db,beam7_db", levels),
    ]


def _log(data: bytes) -> None:
    log = read_log(Path(_saved(data)), load_bench({"array": _ARRAY, "region": _REGION}).array)
    assert log.beams.weights.shape == (len(log.powers), 4) and len(log.powers) <= data.count(
        b"\n"
    ) + data.count(b"\r")
    assert np.isfinite(log.beams.weights).all() and np.isfinite(log.powers).all()
    assert (log.powers >= 0).all() and (log.beams.codes < 4).all()


def _log_seeds() -> list[bytes]:
    codes = np.random.default_rng(0).integers(4, size=(8, 4))
    return [
        _csv("power_db,code0,code1,code2,code3", [(-n, *row) for n, row in enumerate(codes)]),
        _csv(
            "power,phase1_deg,phase2_deg,phase3_deg,phase4_deg",
            [(n + 0.5, *row * 90) for n, row in enumerate(codes)],
        ),
        _csv(
            "rssi_dbm,re0,im0,re1,im1,re2,im2,re3,im3",
            [(-n, *row, *row[::-1]) for n, row in enumerate(codes)],
        ),
    ]


def _targets(data: bytes) -> None:
    targets = targets_of(load_bench({"array": _ARRAY, "region": _REGION}), [_saved(data)], [], null_db=-30)
    assert all(math.isfinite(target.level_db) for target in targets.cover)


def _beam(data: bytes) -> None:
    beam = nfhil.load_beam(_saved(data, "beam.json"))
    assert np.isfinite(beam.weights).all() and beam.codes.shape[-1] == len(beam.weights)
    assert repr(beam)
    beam.save("again.json")
    assert np.array_equal(nfhil.load_beam("again.json").codes, beam.codes)


def _calibration(data: bytes) -> None:
    bench = load_bench(_DATA / "format-3" / "bench.toml", _saved(data, "calibration.json"))
    assert np.isfinite(bench.array.focus(bench.region.low).weights).all()
    assert sorted(bench.wiring.channels) == list(range(bench.array.elements))


def _stored(pattern: str) -> Callable[[], list[bytes]]:
    """With no indentation, so that each fits the fuzzer's length."""
    return lambda: [b" ".join(path.read_bytes().split()) for path in sorted(_DATA.glob(pattern))]


# Each reader, and its sound inputs
READERS: dict[str, tuple[Callable[[bytes], None], Callable[[], list[bytes]]]] = {
    "pattern": (_named_by("element_pattern"), _pattern_seeds),
    "positions": (
        _named_by("positions", without=("elements",)),
        lambda: [b"x_mm,y_mm\n-8,0\n-2.7,0\n2.7,0.5\n8,0\n", b"x;y;z\n0;0;0\n0,005;0;0\n0;0,005;0\n"],
    ),
    "manifold": (_named_by("manifold", without=("elements",)), _manifold_seeds),
    "gain-steps": (
        _named_by("gain_steps_db"),
        lambda: [b"code,gain_db,phase_deg\n0,0,0\n1,-2.5,3\n2,-5,7\n"],
    ),
    "beams": (_named_by("beams", without=("elements", "phase_bits")), _beams_seeds),
    "log": (_log, _log_seeds),
    "targets": (_targets, lambda: [b"angle_deg,range_m,level_db\n10,2,0\n-20,1.5,-3\n25,2.5,-40\n"]),
    "beam": (_beam, _stored("format-3/beam.json")),
    "calibration": (_calibration, _stored("format-3/calibration-spots.json")),
}
