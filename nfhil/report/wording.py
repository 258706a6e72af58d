"""A result in words, for the terminal and the page alike."""

import math
import statistics
from collections import Counter

import numpy as np

from nfhil.inference.outcome import Estimate
from nfhil.model.geometry import Position
from nfhil.store.beam import Beam
from nfhil.store.result import Result
from nfhil.store.tables import ExperimentResult, Row, ScanResult, TableResult, TrackResult

_MOST_TARGETS = 8


def describe_place(place: Position | Estimate) -> str:
    estimate = (
        place
        if isinstance(place, Estimate)
        else Estimate(place.angle_deg, place.range_m, place.elevation_deg)
    )

    def figure(value: float, deviation: float | None) -> str:
        return f"{value:.2f}" + (f" +/- {max(deviation, 0.01):.2f}" if deviation else "")

    parts = [f"azimuth {figure(estimate.angle_deg, estimate.angle_std_deg)} deg"]
    if estimate.elevation_deg:
        parts.append(f"elevation {figure(estimate.elevation_deg, estimate.elevation_std_deg)} deg")
    if estimate.range_m is None or math.isinf(estimate.range_m):
        return ", ".join([*parts, "range not estimated"])
    remark = " (not resolved)" if estimate.range_resolved is False else ""
    return ", ".join([*parts, f"range {figure(estimate.range_m, estimate.range_std_m)} m{remark}"])


def describe_result(result: Result) -> dict[str, str]:
    lines = {"Strategy": result.strategy}
    lines |= {} if result.beam is None else {"Stored beam": str(result.beam)}
    lines["Position"] = describe_place(result.estimate) if result.estimate else "not estimated"
    lines["Power"] = "not read" if result.power_db is None else f"{result.power_db:.1f} dB"
    lines["Power"] += ", estimated" * result.details.get("power_is_estimated", False)
    lines["Measurements"] = f"{result.measurements:,}, and {result.setup_readings} for set-up and checks"
    lines["Time"] = f"{sum(result.seconds.values()):.1f} s"
    if check := result.details.get("check"):
        lines["Check"] = (
            f"the fit explains {check['explained']:.0%} of {check['fresh_readings']} fresh readings"
        )
    if wiring := result.details.get("wiring"):
        lines["Wiring"] = wiring
        lines["States"] = describe_states(result.details["state_table"])
    if compression_db := result.details.get("compression_db"):
        lines["Compression"] = f"{compression_db:.1f} dB at the strongest beam, which was taken out"
    if result.details.get("model_fits") is False and result.beam is None:
        lines["Model"] = "does not fit the readings: calibrate, or give a manifold, for a true position"
    if (level_db := result.details.get("constant_path_db")) is not None:
        lines["Direct path"] = (
            f"{level_db:+.1f} dB against the surface's beam" if level_db > -25 else "negligible"
        )
    if result.truth is not None:
        lines["Simulated truth"] = describe_place(result.truth)
        lines["Loss"] = f"{result.loss_db:.2f} dB against the best possible beam"
    return lines


def describe_beam(beam: Beam) -> dict[str, str]:
    lines = {"Method": beam.method, "Elements": f"{len(beam.weights):,}"}
    if beam.gain_lost_db is not None:
        lines["Nulls and ceiling"] = f"cost {beam.gain_lost_db:.1f} dB of gain"
    return lines


def target_rows(beam: Beam) -> list[list[str]]:
    """A header, and a row for each target. Of many in one role, only those that are missed by most."""
    rows = [["role", "target", "wanted", "reached", "over one element", ""]]
    for role in dict.fromkeys(target["role"] for target in beam.targets):
        targets = [target for target in beam.targets if target["role"] == role]
        left_out = max(len(targets) - _MOST_TARGETS, 0)
        if left_out:
            size = abs if role == "cover" else float
            targets.sort(key=lambda target: -size(target["reached_db"] - target["wanted_db"]))
        for target in targets[:_MOST_TARGETS]:
            levels = [
                f"{round(target[name], 1) + 0:.1f} dB" for name in ("wanted_db", "reached_db", "gain_db")
            ]
            support = (
                f"its readings support {target['supported_db']:.0f} dB" if "supported_db" in target else ""
            )
            rows.append([role, target["name"], *levels, support])
        if left_out:
            rows.append([role, f"{left_out:,} more, which fare better", "", "", "", ""])
    return rows if beam.targets else []


def describe_states(table: list[list[float]] | None) -> str:
    if table is None:
        return "as the bench has them"
    states = np.array(table) @ np.array([1, 1j])
    span_deg, loss_db = np.degrees(np.ptp(np.unwrap(np.angle(states)))), -20 * np.log10(abs(states).min())
    return f"they span {span_deg:.0f} degrees, and lose up to {loss_db:.1f} dB"


def describe_table(result: TableResult) -> dict[str, str]:
    if isinstance(result, ExperimentResult):
        return {"Trainings": f"{len(result.results):,}"}
    if isinstance(result, TrackResult):
        kinds, out_s = (
            Counter(outage["kind"] for outage in result.outages),
            sum(outage["seconds"] for outage in result.outages),
        )
        lines = {"Tracked": f"{result.path[-1]['time_s']:.1f} s, with {result.readings:,} readings"}
        lines["Outages"] = (
            f"{kinds['blocked']} blocked and {kinds['lost']} lost, for {out_s:.1f} s" if kinds else "none"
        )
        if last := next((row for row in reversed(result.path) if row["state"] == "locked"), None):
            lines["Last position"] = describe_place(
                Estimate(last["angle_deg"], last["range_m"], last["elevation_deg"])
            )
        return lines | (
            {}
            if result.true_gain is None
            else {"Simulated gain": f"{result.true_gain:.2f} of the best beam's"}
        )
    assert isinstance(result, ScanResult)
    places = {(row["angle_deg"], row["range_m"], row.get("elevation_deg")) for row in result.points}
    return {"Places": f"{len(places):,}"} | ({"Manifold": result.manifold} if result.manifold else {})


def summary_rows(result: TableResult) -> list[list[str]]:
    """A header and its rows; or nothing."""
    rows = result.beams if isinstance(result, ScanResult) else []
    if isinstance(result, ExperimentResult):
        kinds = dict.fromkeys((row["strategy"], row["budget"]) for row in result.results)
        rows = [
            _summary([row for row in result.results if (row["strategy"], row["budget"]) == kind])
            for kind in kinds
        ]
    return [list(rows[0]), *([_cell(value) for value in row.values()] for row in rows)] if rows else []


def _summary(rows: list[Row]) -> Row:
    errors = [abs(row["angle_error_deg"]) for row in rows if row["angle_error_deg"] is not None]
    return {
        "strategy": rows[0]["strategy"],
        "budget": rows[0]["budget"],
        "measurements": round(statistics.mean(row["measurements"] for row in rows)),
        "against_focused_db": statistics.mean(row["power_db"] - row["focused_db"] for row in rows),
        "worst_angle_error_deg": max(errors, default=None),
        "warnings": sum(bool(row["warning"]) for row in rows),
    }


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:.2f}" if isinstance(value, float) else str(value)
