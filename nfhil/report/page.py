"""One self-contained HTML page for a run, finished or not."""

import math
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from nfhil.acquire.rig import decibels
from nfhil.bench.load import Bench, load_bench
from nfhil.codebook.stored import StoredBeams
from nfhil.files.atomic import write_text
from nfhil.files.text import read_text
from nfhil.model.geometry import Position
from nfhil.report import style
from nfhil.report.elements import calibration_figure, phases_figure, states_figure, wiring_figure
from nfhil.report.pattern import pattern_figure
from nfhil.report.search import Shown, layers_figure, progress_figure, time_figure
from nfhil.report.spectrum import spectrum_figure
from nfhil.report.stored import beams_figure
from nfhil.report.style import Plot
from nfhil.report.table_plots import table_plots
from nfhil.report.wording import (
    describe_place,
    describe_result,
    describe_states,
    describe_table,
    summary_rows,
)
from nfhil.store import folder as folders
from nfhil.store.journal import read_events
from nfhil.store.records import Record, from_pairs, read_records
from nfhil.store.run import Run, load_run, read_finished
from nfhil.store.tables import TableResult

_HEADLINES = {
    "done": "Finished",
    "failed": "Failed: there is no result",
    "interrupted": "Interrupted: there is no result yet",
    "unfinished": "Cut short, or still running: there is no result yet",
}
_SOURCES = {
    "devices": "the bench's devices",
    "simulation": "simulation",
    "function": "a measure= function",
    "log": "a log",
}
_ACTIVITIES = dict.fromkeys(("verification", "verified", "end"), "final check")
_ACTIVITIES |= dict.fromkeys(
    ("timing", "signal", "phase", "reference", "rescale", "overflow", "drift", "segment", "baseline"),
    "set-up",
)
_UNTIMED = ("resume", "board", "radio", "meter", "positioner")


def write_report(folder: Path, plot_formats: list[str]) -> list[Path]:
    """The page, and then each plot as a file in each of the formats."""
    run, bench = load_run(folder), load_bench(folder / folders.BENCH)
    finished = read_finished(run.folder)
    table = finished if isinstance(finished, TableResult) else None
    if folders.read_plan(folder).command == "train":
        plots, outcome = _search_content(run, bench)
    else:
        plots = table_plots(run, bench)
        outcome = describe_table(table) if table else {"Rows so far": f"{len(run.rows):,}"}
    plots += _set_up_plots(run, bench)
    ending = run.events[-1] if run.events else {}
    faults = Counter(str(event.get("cause")) for event in run.events if event["event"] in ("fault", "retake"))
    templates = jinja2.Environment(loader=jinja2.PackageLoader("nfhil.report", "."), autoescape=True)
    page = templates.get_template("page.html").render(
        run=run,
        headline=_HEADLINES.get(run.status, run.status),
        cause=ending.get("cause") if run.status == "failed" else None,
        outcome=outcome,
        summary=summary_rows(table) if table else [],
        warnings=finished.warnings if finished else ending.get("warnings", []),
        faults=faults,
        plots=plots,
        is_calibrated=any(plot.name == "calibration" for plot in plots),
        set_up=_set_up(run),
        files={path.name: read_text(path) for path in sorted(folder.glob("*.toml"))},
        resume_command=folders.resume_command(run.folder, bench, folders.read_plan(folder)),
    )
    write_text(folder / "report.html", page)
    files = [
        style.save(plot.figure, folder / "plots" / f"{plot.name}.{kind}")
        for plot in plots
        for kind in plot_formats
    ]
    return [folder / "report.html", *files]


def _search_content(run: Run, bench: Bench) -> tuple[list[Plot], dict[str, str]]:
    readings: list[Shown] = []
    strongest: Record | None = None
    for record in read_records(run.folder / folders.JOURNAL, bench.array):
        readings.append(Shown(record.stage, decibels(record.reading.power), record.aim))
        if strongest is None or record.reading.power > strongest.reading.power:
            strongest = record
    outcome = describe_result(run.result) if run.result else _so_far(run, len(readings), strongest)
    return _beam_plots(run, bench, readings, strongest), outcome


def _so_far(run: Run, count: int, strongest: Record | None) -> dict[str, str]:
    lines = {"Strategy": run.info["strategy"], "Measurements": f"{count:,} recorded"}
    if strongest is not None:
        aim = f", aimed at {describe_place(strongest.aim)}" if strongest.aim else ""
        lines["Strongest so far"] = f"{decibels(strongest.reading.power):.1f} dB{aim}"
    return lines


def _beam_plots(run: Run, bench: Bench, readings: list[Shown], strongest: Record | None) -> list[Plot]:
    if strongest is None:
        return []
    result, array = run.result, bench.array
    weights = result.weights if result else strongest.beam.weights[0]
    aim = result.estimate if result else strongest.aim
    estimate = Position(aim.angle_deg, aim.range_m or math.inf, aim.elevation_deg) if aim else None
    beam = "The final beam" if result else "The strongest beam so far"
    plots = []
    if isinstance(array, StoredBeams):
        chosen = int(array.geometry.numbers[abs(weights).argmax()])
        point = estimate.point if result and estimate else None
        figure = beams_figure(array.geometry, run.codes[:, 0], run.powers, chosen, point)
        plots.append(Plot("beams", "The stored beams", f"The line marks {beam.lower()}.", figure))
    elif run.info["kind"] == "train":  # a calibration's beam makes sense only with the errors that it found
        figure = pattern_figure(array, bench.region, weights, estimate, result.truth if result else None)
        plots.append(Plot("pattern", beam, "Computed from its weights for free space, not measured.", figure))
    if layers := layers_figure(readings):
        plots.append(
            Plot("layers", "Each layer's powers", "The ring marks each stage's strongest beam.", layers)
        )
    scale = "Power is on the receiver's own scale."
    plots.append(Plot("progress", "Best power against measurements", scale, progress_figure(readings)))
    if isinstance(array, StoredBeams):
        return plots
    caption = f"{beam}, as the shifters and any digital weights form it."
    return [*plots, Plot("phases", "Phases on the board", caption, phases_figure(array.geometry, weights))]


def _set_up_plots(run: Run, bench: Bench) -> list[Plot]:
    plots = []
    if signals := [event for event in run.events if event["event"] == "signal" and "spectrum" in event]:
        plots.append(Plot("spectrum", "The signal", str(signals[-1]["words"]), spectrum_figure(signals[-1])))
    found = bench.calibration.model_dump() if bench.calibration else run.result.details if run.result else {}
    if "gain_db" in found:
        errors = np.array(found["gain_db"]), np.array(found["phase_deg"]), found["dead_elements"]
        caption = (
            f"Made {found['made']}, and applied to every beam." if bench.calibration else "Found by this run."
        )
        plots.append(
            Plot("calibration", "Calibration", caption, calibration_figure(bench.array.geometry, *errors))
        )
    if found.get("wiring"):
        plots += _wiring_plots(found, bench.stated)
    if seconds := _seconds_by_activity(run.folder):
        caption = "From the journal's times. A stage includes choosing its beams."
        plots.append(Plot("time", "Where the time went", caption, time_figure(seconds)))
    return plots


def _wiring_plots(found: dict[str, Any], bench: Bench) -> list[Plot]:
    channels, shifter, table = bench.wiring.channels, bench.array.shifter, found["state_table"]
    wiring = wiring_figure(bench.array.geometry, np.array(found["channel_of_element"] or channels), channels)
    states = shifter.with_sign(found["phase_sign"]).states if table is None else from_pairs(table)
    words = found["wiring"], describe_states(table)
    of_wiring, of_states = (f"{text[0].upper()}{text[1:]}." for text in words)
    if table is None and found["phase_sign"]:
        of_states = "As the bench has them, but for their sign."
    return [
        Plot("wiring", "Wiring", of_wiring, wiring),
        Plot("states", "Shifter states", of_states, states_figure(states, shifter.states)),
    ]


def _seconds_by_activity(folder: Path) -> dict[str, float]:
    seconds: dict[str, float] = defaultdict(float)
    last = None
    for event in read_events(folder / folders.JOURNAL):
        kind, moment = event["event"], event.get("time")
        if kind in ("skipped", "step", "outage", "warning"):
            continue
        if isinstance(moment, float) and last is not None and kind not in _UNTIMED:
            activity = (
                str(event.get("stage")) if kind == "reading" else _ACTIVITIES.get(kind, "faults and stops")
            )
            seconds["faults and stops" if event.get("cause") else activity] += max(moment - last, 0)
        last = moment if isinstance(moment, float) else last
    return dict(seconds)


def _set_up(run: Run) -> dict[str, str]:
    info, latest = run.info, {event["event"]: event for event in run.events}
    lines = {"Bench": info["bench"], "Readings from": _SOURCES[info["source"]], "Started": info["started"]}
    lines |= {"Seed": str(info["seed"]), "Budget": str(info["budget"] or "none")}
    for table in ("board", "meter", "positioner"):
        if device := latest.get(table):
            port = f" on {device['port']}" if device["port"] else ""
            lines[table.capitalize()] = f"{device['identity'] or 'no identity'}{port}"
    if signal := latest.get("signal"):
        lines["Signal"] = signal["words"]
    if skipped := Counter(event["kind"] for event in run.events if event["event"] == "skipped"):
        lines["Worked round"] = "the board's " + ", ".join(skipped)
    if parking := latest.get("park", {}).get("how"):
        lines["Parking"] = parking
    if timing := latest.get("timing"):
        lines["Guard and window"] = (
            f"{1000 * timing['guard_s']:.1f} ms and {1000 * timing['window_s']:.1f} ms"
        )
    return lines | {"Versions": ", ".join(f"{name} {version}" for name, version in info["versions"].items())}
