"""A result in words, for the terminal and the page alike."""

import math

from nfhil.inference.outcome import Estimate
from nfhil.model.geometry import Position
from nfhil.store.result import Result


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
    doubt = " (not resolved)" if estimate.range_resolved is False else ""
    return ", ".join([*parts, f"range {figure(estimate.range_m, estimate.range_std_m)} m{doubt}"])


def describe_result(result: Result) -> dict[str, str]:
    lines = {"Strategy": result.strategy}
    lines["Position"] = describe_place(result.estimate) if result.estimate else "not estimated"
    lines["Power"] = "not read" if result.power_db is None else f"{result.power_db:.1f} dB"
    lines["Measurements"] = f"{result.measurements:,}, and {result.setup_readings} for set-up and checks"
    lines["Time"] = f"{sum(result.seconds.values()):.1f} s"
    if check := result.details.get("check"):
        lines["Check"] = (
            f"the fit explains {check['explained']:.0%} of {check['fresh_readings']} fresh readings"
        )
    if result.details.get("model_fits") is False:
        lines["Model"] = "does not fit the readings: calibrate, or give a manifold, for a true position"
    if (level_db := result.details.get("constant_path_db")) is not None:
        lines["Constant path"] = (
            f"{level_db:+.1f} dB against the surface's beam" if level_db > -25 else "negligible"
        )
    if result.truth is not None:
        lines["Simulated truth"] = describe_place(result.truth)
        lines["Loss"] = f"{result.loss_db:.2f} dB against the best possible beam"
    return lines
