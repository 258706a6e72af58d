"""Seeded benches and commands for the fault campaign: each kind of device, with habits and faults."""

from typing import Any, NamedTuple

import numpy as np

from nfhil.bench.load import Bench, load_bench
from nfhil.files.locate import shipped_names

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
)
_POSITIONER = {"profile": "grbl", "port": "twin", "angle_axis": "X", "angle_deg": [-60, 60]}
# Each command's share of the scenes, its options, and how many beams it plays at the least.
_COMMANDS = {
    "hierarchical": (0.35, ["train", "--strategy", "hierarchical"], 30),
    "adaptive": (0.35, ["train", "--strategy", "adaptive"], 20),
    "track": (0.12, ["track", "--seconds", "2"], 60),
    "scan": (0.1, ["scan", "--at=10,3", "--angle-deg=8:12:1", "--range-m=3"], 25),
    "experiment": (0.08, ["experiment", "--strategies", "adaptive", "--angle-deg=-20,15", "--range-m=3"], 60),
}


class Scene(NamedTuple):
    bench: Bench
    reader: str  # "radio", "analyser" or "phaser"
    command: list[str]
    beams: int  # the run plays at least so many
    is_used: bool  # a sound training comes first, so that the bench is remembered
    faults: dict[str, list[int]]  # after how many of the run's beams


def _pick(rng: np.random.Generator, choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def draw_scene(seed: int) -> Scene:
    rng = np.random.default_rng(seed)
    _, command, beams = _COMMANDS[rng.choice(list(_COMMANDS), p=[share for share, *_ in _COMMANDS.values()])]
    trains, moves = command[0] == "train", command[0] in ("scan", "experiment")
    reader = str(
        rng.choice(["radio", "analyser", "phaser"], p=[0.62, 0.33, 0.05] if trains else [0.6, 0.4, 0])
    )
    name, profile, link = _pick(rng, _BOARDS[: 6 + trains + (trains and reader == "radio")])
    simulation: dict[str, Any] = {"profile": profile, "link": link, "habits": {}}
    tables: dict[str, Any] = {"simulation": simulation}
    if reader == "phaser":
        name, simulation["profile"], simulation["link"] = "cn0566", "adar1000", "socket"
        tables["board"] = {"driver": "phaser", "port": "ip:127.0.0.1:1"}
        tables["meter"] = {"driver": "pluto", "port": "ip:127.0.0.1:2", "channels": 2}
    elif reader == "analyser":
        simulation["meter"] = _pick(rng, shipped_names("meter_profiles"))
    else:
        simulation["delay_s"] = _pick(rng, [0.0, 0.02, 0.07])
        simulation["habits"] |= _pick(rng, _RADIO_HABITS) if rng.random() < 0.5 else {}
        tables["receiver"] = _receiver(rng, channels=2 if name == "cn0566" else 1)
    if profile == "text-serial" and rng.random() < 0.6:
        simulation["habits"] |= _pick(rng, _TEXT_HABITS)
    if moves:
        tables["positioner"], simulation["at"] = _POSITIONER, [0, 3]
    if command[0] == "track":
        simulation |= {"speed_m_s": 0.2, "still_s": 4.0}
    is_used = trains and reader == "radio" and rng.random() < 0.3
    beams += 0 if is_used else 25
    faults = {name: [int(rng.integers(1, beams))] for name in _faults(rng, reader, profile, moves=moves)}
    return Scene(load_bench(name).changed(**tables), reader, command, beams, is_used, faults)


def _receiver(rng: np.random.Generator, channels: int) -> dict[str, Any]:
    return {
        "address": "tcp://127.0.0.1:1",
        "sample_rate_hz": 100_000,
        "socket": _pick(rng, ["sub", "sub", "pull", "req"]),
        "item": _pick(rng, ["complex64", "complex64", "int16", "int8", "uint8"]),
        "pass_tags": bool(rng.random() < 0.7),
        "vector_length": channels,
    }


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
