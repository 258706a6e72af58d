"""Seeded benches and commands for the fault campaign: each kind of device, with habits and faults."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import nfhil
from nfhil.bench.load import Bench, load_bench
from nfhil.files.locate import shipped_names

Tables = dict[str, Any]

_BOARD_FAULTS = ("lost-reply", "late-reply", "garbled-reply", "partial-reply", "banner", "reset", "port-drop")
_RADIO_FAULTS = ("radio-pause", "radio-stall", "radio-restart", "dropped-samples")
_METER_FAULTS = ("meter-lost-reply", "meter-no-data", "meter-port-drop")
PASSING = (*_BOARD_FAULTS, "error-reply", *_RADIO_FAULTS, *_METER_FAULTS)
_BOARDS = (
    ("lab64", "text-serial", "socket"),
    ("lab64", "text-serial", "pty"),
    ("lab64", "scpi-generic", "visa-socket"),
    ("lab64", "text-serial", "visa-serial"),
    ("lab64", "nfhil-binary", "socket"),
    ("lab64", "maps-010164", "pty"),
    ("opensource-ris", "opensource-ris", "pty"),
    ("cn0566", "adar1000", "socket"),
)
_TEXT_HABITS = ({"echo": True}, {"prompt": "> "}, {"log_line": "[dbg] t=41"}, {"holds_full_packets": True})
_RADIO_HABITS = (
    {"interferers": [{"level_db": 15}]},
    {"interferers": [{"level_db": 6, "offset_hz": -30e3, "bursts": {"on_s": 0.002, "period_s": 0.047}}]},
    {"interferers": [{"level_db": 10, "is_noise": True, "bursts": {"on_s": 0.002, "period_s": 0.061}}]},
    {"packets": {"on_s": 0.003, "period_s": 0.011}},
    {"wander_hz": 3000},
    {"bandwidth_hz": 40_000},
    {"overflow": {"on_s": 0.015, "period_s": 0.9}},
    {"restart_gain_db": 6},
    {"buffer_s": 0.1},
    {"dc_removal_s": 0.01},
    {"fading_db": 1.5},
)
_POSITIONER = {"profile": "grbl", "port": "twin", "angle_axis": "X", "angle_deg": [-60, 60]}
_HOMING = {"home": True, "angle_at_zero_deg": 62}
_SLIDE = {"range_axis": "Y", "range_at_zero_m": 0.0, "range_m": [0.2, 1.0]}
_MISWIRINGS = ({}, {"phase_sign": "advance"}, {"chip_order": [2, 3, 0, 1]})
SCANNED = nfhil.Position(10, 3)


class Job(NamedTuple):
    share: float  # of the scenes
    command: list[str]
    beams: int  # it plays at least so many
    boards: tuple[str, ...] = ("one", "one", "one", "tiles", "gain steps", "stored beams")
    moves: bool = False


_OF_ELEMENTS = ("one", "one", "tiles", "gain steps")
_ARC = ["--angle-deg=8:12:1", "--range-m=3"]
_JOBS = {
    "hierarchical": Job(0.3, ["train", "--strategy", "hierarchical"], 30),
    "adaptive": Job(0.3, ["train", "--strategy", "adaptive"], 20),
    "track": Job(0.1, ["track", "--seconds", "2"], 60),
    "scan": Job(0.06, ["scan", "--at=10,3", *_ARC], 25, _OF_ELEMENTS, moves=True),
    "designed beam": Job(0.05, ["scan", *_ARC], 25, _OF_ELEMENTS, moves=True),
    "experiment": Job(
        0.06, ["experiment", "--strategies", "adaptive", "--angle-deg=-20,15", "--range-m=3"], 60, moves=True
    ),
    "check": Job(0.05, ["check", "--at=25,1.2"], 40, _OF_ELEMENTS),
    "one spot": Job(0.05, ["calibrate", "--at=10,0.5"], 100, _OF_ELEMENTS),
    "several spots": Job(0.03, ["calibrate", "--at", "auto"], 400, _OF_ELEMENTS, moves=True),
}


class Scene(NamedTuple):
    bench: Bench
    job: str
    board: str
    reader: str  # "radio", "analyser" or "phaser"
    command: list[str]
    is_used: bool  # a sound training comes first, so that the bench is remembered
    faults: dict[str, list[int]]  # after how many of the run's beams
    scanned: np.ndarray | None  # the weights of a scan's beam

    def arguments(self, bench: Path, run: Path) -> list[str]:
        name, *options = self.command
        outputs = {"check": [], "calibrate": ["--out", f"{run}.json", "--run-dir", str(run)]}
        return [name, str(bench), *options, *outputs.get(name, ["--out", str(run)]), "--json"]


def _pick(rng: np.random.Generator, choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def draw_scene(seed: int, folder: Path) -> Scene:
    """The files that the scene needs go into `folder`."""
    rng = np.random.default_rng(seed)
    name = str(rng.choice(list(_JOBS), p=[job.share for job in _JOBS.values()]))
    job, command = _JOBS[name], _JOBS[name].command
    trains = command[0] == "train"
    reader = str(
        rng.choice(["radio", "analyser", "phaser"], p=[0.62, 0.33, 0.05] if trains else [0.6, 0.4, 0])
    )
    board = "one" if reader == "phaser" else _pick(rng, job.boards)
    shipped, profile, link = _pick(rng, _BOARDS[: 6 + trains + (trains and reader == "radio")])
    if reader == "phaser":
        shipped, profile, link = _BOARDS[-1]
    elif board != "one":
        shipped, link = "lab64", _pick(rng, ["socket", "pty"])
        profile = "text-select" if board == "stored beams" else _pick(rng, ["text-serial", "nfhil-binary"])
    tables = load_bench(shipped).settings.model_dump(exclude_none=True)
    tables["simulation"] |= {"profile": profile, "link": link, "habits": {}}
    _add_reader(rng, tables, reader)
    _fit_to_job(rng, tables, name, board)
    _add_board(tables, board, folder / f"{seed}.csv")
    if profile == "text-serial" and rng.random() < 0.6:
        tables["simulation"]["habits"] |= _pick(rng, _TEXT_HABITS)
    bench, scanned = load_bench(tables), None
    if name == "scan":
        scanned = bench.array.focus(SCANNED.point).weights[0]
    elif name == "designed beam":
        beam = nfhil.design(tables, cover=[SCANNED], avoid=[(12, 3)])
        beam.save(folder / f"{seed}.npz")
        command, scanned = [*command, "--beam", str(folder / f"{seed}.npz")], beam.weights
    is_used = trains and reader == "radio" and rng.random() < 0.3
    beams = job.beams + (0 if is_used else 25)
    faults = {
        fault: [int(rng.integers(1, beams))] for fault in _faults(rng, reader, profile, moves=job.moves)
    }
    return Scene(bench, name, board, reader, command, is_used, faults, scanned)


def _add_reader(rng: np.random.Generator, tables: Tables, reader: str) -> None:
    simulation = tables["simulation"]
    if reader == "phaser":
        tables["board"] = {"driver": "phaser", "port": "ip:127.0.0.1:1"}
        tables["meter"] = {"driver": "pluto", "port": "ip:127.0.0.1:2", "channels": 2}
    elif reader == "analyser":
        simulation["meter"] = _pick(rng, shipped_names("meter_profiles"))
        simulation["habits"]["decimal_comma"] = simulation["meter"] == "nanovna" and bool(rng.random() < 0.5)
    else:
        simulation["delay_s"] = _pick(rng, [0.0, 0.02, 0.07])
        simulation["habits"] |= _pick(rng, _RADIO_HABITS) if rng.random() < 0.5 else {}
        tables["receiver"] = {
            "address": "tcp://127.0.0.1:1",
            "sample_rate_hz": 100_000,
            "socket": _pick(rng, ["sub", "sub", "pull", "req"]),
            "item": _pick(rng, ["complex64", "complex64", "int16", "int8", "uint8"]),
            "pass_tags": bool(rng.random() < 0.7),
            "vector_length": tables["array"]["rf_chains"],
        }


def _fit_to_job(rng: np.random.Generator, tables: Tables, name: str, board: str) -> None:
    simulation = tables["simulation"]
    if _JOBS[name].moves:
        tables["positioner"] = _POSITIONER | _pick(rng, [{}, _HOMING])
        simulation["at"] = [0, 3]
    if name == "track":
        simulation |= {"speed_m_s": 0.2, "still_s": 8.0 if board == "stored beams" else 4.0}  # for the set-up
    elif name == "check":
        simulation |= {"at": [25, 1.2], **_pick(rng, _MISWIRINGS)}
    elif _JOBS[name].command[0] == "calibrate":  # a short array, since each element takes several readings
        tables["array"]["elements"], tables["region"] = 16, {"angle_deg": [-50, 50], "range_m": [0.2, 1.0]}
        simulation |= {"at": [10, 0.5], "snr_db": 20, "phase_error_deg": 180, "gain_error_db": 1}
    if name == "several spots":
        tables["positioner"] = _POSITIONER | _SLIDE
        simulation |= _pick(rng, _MISWIRINGS)


def _add_board(tables: Tables, board: str, beams_file: Path) -> None:
    if board == "tiles":
        half, profile = int(np.prod(tables["array"]["elements"])) // 2, tables["simulation"]["profile"]
        tables["board"] = [
            {"profile": profile, "port": f"twin{first}", "columns": [first, first + half - 1]}
            for first in (0, half)
        ]
    elif board == "gain steps":
        tables["array"]["gain_steps_db"] = [-step / 2 for step in range(32)]
    elif board == "stored beams":
        rows = (f"{beam},{angle_deg:.3f}" for beam, angle_deg in enumerate(np.linspace(-60, 60, 81)))
        beams_file.write_text("\n".join(["beam,angle_deg", *rows]))
        tables["array"] = {"beams": str(beams_file), "frequency_hz": 60e9}


def _faults(rng: np.random.Generator, reader: str, profile: str, *, moves: bool) -> list[str]:
    """Only those that these devices can have."""
    lasting = ["frozen-beam", "no-signal", "clipping", "drift"]
    if reader == "phaser":
        return [_pick(rng, lasting)]
    passing = [*_BOARD_FAULTS, *(_RADIO_FAULTS if reader == "radio" else _METER_FAULTS) * 2]
    passing += ["error-reply"] * (profile in ("text-serial", "scpi-generic", "nfhil-binary"))
    lasting += ["silent-board", "stuck-bit", "nan"] + ["limit-switch", "positioner-reset"] * 4 * moves
    lasting += ["silent-radio"] if reader == "radio" else ["silent-meter", "stale-meter"]
    chosen = [*rng.choice(passing, rng.integers(1, 4)), *rng.choice(lasting, int(rng.random() < 0.3))]
    return list(map(str, chosen))
