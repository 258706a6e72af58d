"""What the page shows of a run, after a given number of its readings."""

import bisect
import math
from dataclasses import asdict
from functools import cached_property
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from nfhil.bench.load import Bench, load_bench
from nfhil.codebook.beams import Beams
from nfhil.codebook.stored import StoredBeams
from nfhil.files.settings import read_json
from nfhil.inference.checks import judge
from nfhil.inference.evidence import Evidence
from nfhil.inference.outcome import Estimate, Outcome
from nfhil.inference.path_fit import fit_path, posterior_of
from nfhil.model.types import Complexes, Reals
from nfhil.store import folder as folders
from nfhil.store.journal import Event
from nfhil.store.plan import Plan
from nfhil.store.records import beam_from, from_pairs
from nfhil.watch.tail import Tail

_CURVE_POINTS, _TRAIL_POINTS, _FITTED_READINGS = 800, 600, 128
_ROOM_WEIGHTS = 1 << 21  # points x elements
_RINGS = 36
_FLOOR_DB = -30


class RunView:
    def __init__(self, folder: Path) -> None:
        self._folder, self._tail = folder, Tail(folder / folders.JOURNAL)
        self._finished: dict[str, Any] = {}

    @cached_property
    def _plan(self) -> Plan:
        return folders.read_plan(self._folder)

    @cached_property
    def _bench(self) -> Bench:
        return load_bench(self._folder / folders.BENCH)

    def state(self, at: int | None) -> dict[str, Any]:
        """With None, as it is now."""
        state: dict[str, Any] = {"name": self._folder.name, "status": "waiting", "count": 0, "at": 0}
        if not (self._folder / folders.PLAN).exists():
            return state
        tail, result = self._tail, self._result()
        tail.catch_up()
        count = len(tail.powers)
        at = count if at is None else min(max(at, min(count, 1)), count)
        ending = tail.last if tail.last.get("event") == "end" else {}
        state |= {
            "kind": self._plan.strategy,
            "status": "done" if result else ending.get("status", "running"),
        }
        state |= {
            "count": count,
            "at": at,
            "progress": 1 if result else self._progress(),
            "cause": ending.get("cause"),
        }
        state["warnings"] = (result or ending).get("warnings", [])
        state["notices"] = [_in_words(event) for after, event in tail.notices if after <= at][-30:]
        if not at:
            return state
        (reading,) = tail.readings(at - 1, at)
        weights = beam_from(reading, self._bench.array).weights[0]
        state |= {
            "stage": reading.get("stage"),
            "power_db": _decibels(reading["power"]),
            "receiver": reading.get("pose"),
        }
        if at == count and "weights" in result:
            weights = from_pairs(result["weights"])
            state |= {"stage": "final beam", "estimate": result["estimate"], "power_db": result["power_db"]}
        else:
            state |= self._tracked(at) if self._plan.kind == "track" else {"estimate": self._fitted(at)}
        phases = {
            "columns": self._bench.array.geometry.columns,
            "deg": np.angle(weights, deg=True).round().tolist(),
        }
        room = self._room(weights, state.get("estimate"))
        if isinstance(array := self._bench.array, StoredBeams):
            numbers = array.geometry.numbers.tolist()
            state["stored"] = {"beam": numbers[abs(weights).argmax()], "span": [numbers[0], numbers[-1]]}
        return state | {"phases": phases, "room": room, "curve": self._curve(at)}

    def _result(self) -> dict[str, Any]:
        path = self._folder / folders.RESULT
        if not self._finished and path.exists():
            self._finished = read_json(path)
        return self._finished

    def _progress(self) -> float | None:
        plan, tail = self._plan, self._tail
        if campaign := plan.campaign:
            each = len(campaign.strategies) * len(campaign.budgets) * campaign.repeats or 1
            return tail.steps / (len(campaign.angle_deg) * len(campaign.range_m) * each)
        if plan.seconds and tail.path_rows:
            return tail.path_rows[-1][1]["time_s"] / plan.seconds
        return len(tail.powers) / plan.budget if plan.budget else None

    def _tracked(self, at: int) -> dict[str, Any]:
        rows = self._tail.path_rows[: bisect.bisect(self._tail.path_rows, at, key=itemgetter(0))]
        trail = [[row["angle_deg"], row["range_m"]] for _, row in rows[-_TRAIL_POINTS:]]
        row = rows[-1][1] if rows else {}
        truth = [row["true_angle_deg"], 0, row["true_range_m"]] if "true_angle_deg" in row else None
        return {
            "estimate": row if row.get("angle_deg") is not None else None,
            "trail": trail,
            "receiver": truth,
        }

    def _fitted(self, at: int) -> dict[str, Any] | None:
        """A strategy does not journal its belief, so one path is fitted here to the search so far."""
        starts, array = self._tail.search_starts, self._bench.array
        first = starts[bisect.bisect_left(starts, at) - 1]
        if at - first < 6 or self._plan.kind not in ("train", "experiment"):
            return None
        events, evidence = self._tail.readings(first, at, (at - first) // _FITTED_READINGS + 1), Evidence()
        strongest = first + int(np.argmax(self._tail.powers[first:at]))
        events += self._tail.readings(strongest, strongest + 1)
        evidence.add(
            Beams.join([beam_from(event, array) for event in events]),
            np.array([event["power"] for event in events]),
        )
        if isinstance(array, StoredBeams):
            row = int(abs(beam_from(events[-1], array).weights[0]).argmax())
            found = judge(self._bench.task(0), Outcome(array.rows([row]), None), evidence.readings()).estimate
            return asdict(found) if found else None
        belief = fit_path(posterior_of(self._bench.task(0), evidence.readings()), evidence.readings())
        estimate = asdict(Estimate.around(belief.best.point, belief.deviation))
        return estimate if array.geometry.knows_range else estimate | {"range_m": None, "range_std_m": None}

    def _room(self, weights: Complexes, estimate: dict[str, Any] | None) -> dict[str, Any]:
        """The beam's gain on rings of range, in steps of the floor's hundredth."""
        array, region = self._bench.array, self._bench.region
        angles = [max(region.angle_deg[0] - 10, -90), min(region.angle_deg[1] + 10, 90)]
        ranges = [0.4 * region.range_m[0], 1.1 * region.range_m[1]]
        count = int(np.clip(_ROOM_WEIGHTS / _RINGS / array.elements, 16, 480))
        sines, distances = np.meshgrid(
            np.sin(np.radians(np.linspace(angles[0], angles[1], count))),
            np.geomspace(ranges[0], ranges[1], _RINGS),
        )
        elevation_deg = estimate["elevation_deg"] if estimate else np.mean(region.elevation_deg)
        points = np.column_stack(
            [sines.ravel(), np.full(sines.size, np.sin(np.radians(elevation_deg))), 1 / distances.ravel()]
        )
        levels_db = 10 * np.log10(np.maximum(array.gain(weights[None], points)[:, 0], 1e-6))
        shades = np.clip(100 * (1 - levels_db / _FLOOR_DB), 0, 100).round().astype(int).reshape(_RINGS, -1)
        return {
            "angles": angles,
            "ranges": ranges,
            "shades": shades.tolist(),
            "region": [region.angle_deg, region.range_m],
        }

    def _curve(self, at: int) -> dict[str, Any]:
        """Each point holds the weakest and the strongest of a run of readings, so no dip is lost."""
        times_s, powers = np.array(self._tail.times_s), np.array(self._tail.powers)
        starts = np.arange(0, len(powers), math.ceil(len(powers) / _CURVE_POINTS))
        low, high = (_decibels(extreme.reduceat(powers, starts)) for extreme in (np.minimum, np.maximum))
        return {
            "time_s": (times_s[starts] - times_s[0]).round(3).tolist(),
            "low": low,
            "high": high,
            "now_s": times_s[at - 1] - times_s[0],
        }


def _decibels(power: Reals | float) -> Any:
    return (10 * np.log10(np.maximum(power, 1e-300))).round(2).tolist()


def _in_words(event: Event) -> str:
    if event["event"] == "outage":
        return f"outage: {event.get('kind')}, for {event.get('seconds', 0):.1f} s"
    detail = event.get("cause") or event.get("how")
    return f"{event['event']}: {detail}" if detail else event["event"]
