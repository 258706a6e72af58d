"""A beam, a result or a run in a notebook: one plot, and a short summary above it."""

import base64
from collections import defaultdict
from contextlib import suppress
from html import escape

import numpy as np
from matplotlib.axes import Axes

from nfhil.errors import InputError
from nfhil.model.geometry import Position
from nfhil.model.types import Reals
from nfhil.report import style
from nfhil.report.beam_map import draw_beam
from nfhil.report.wording import describe_beam, describe_result, describe_table, summary_rows, target_rows
from nfhil.shaping.assessment import decibels
from nfhil.store.beam import Beam, model_for
from nfhil.store.result import Result
from nfhil.store.run import Run, bench_of, read_finished
from nfhil.store.tables import ExperimentResult, Row, ScanResult, TableResult, TrackResult

_SCAN_SPAN_DB = 60


def plot(shown: object, axis: Axes | None) -> Axes:
    if axis is None:
        from matplotlib import pyplot  # only so does the figure show, in a notebook or a window

        axis = pyplot.subplots(layout="constrained")[1]
    if isinstance(shown, Beam):
        _draw_designed(axis, shown)
    elif isinstance(shown, Result):
        _draw_trained(axis, shown)
    elif isinstance(shown, Run) and not shown.rows:
        _draw_readings(axis, shown)
    else:
        _draw_rows(axis, _rows_of(shown))
    return axis


def html(shown: object) -> str:
    outcome = (shown.result or read_finished(shown.folder)) if isinstance(shown, Run) else shown
    lines = {"Run": f"{shown.folder.name}, {shown.status}"} if isinstance(shown, Run) else {}
    table: list[list[str]] = []
    if isinstance(outcome, Beam):
        lines, table = describe_beam(outcome), target_rows(outcome)
    elif isinstance(outcome, Result):
        lines |= describe_result(outcome)
    elif isinstance(outcome, TableResult):
        lines, table = lines | describe_table(outcome), summary_rows(outcome)
    parts = [_table([list(line) for line in lines.items()]), _table(table[1:], table[0]) if table else ""]
    parts += [f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in getattr(outcome, "warnings", [])]
    figure, (axis,) = style.panels(width=7.0, height=4.5)
    with suppress(InputError):  # with no bench to draw by, the summary stands alone
        plot(shown, axis)
        image = base64.b64encode(style.image_bytes(figure, "png", dpi=90)).decode()
        parts.append(f'<img alt="{escape(axis.get_title())}" src="data:image/png;base64,{image}">')
    return "\n".join(parts)


def _table(rows: list[list[str]], header: list[str] | None = None) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return (
            "<tr>"
            + "".join(
                f'<{tag} style="text-align:left;padding-right:1em">{escape(cell)}</{tag}>' for cell in cells
            )
            + "</tr>"
        )

    return f"<table>{line('th', header) if header else ''}{''.join(line('td', row) for row in rows)}</table>"


def _draw_designed(axis: Axes, beam: Beam) -> None:
    if beam._bench is None:
        raise InputError("This beam was loaded without its bench.", "Give it: load_beam(path, bench).")
    draw_beam(axis, model_for(beam, beam._bench), beam._bench.region, beam.weights, beam._places)
    axis.set_title("The designed beam, by the array's model")


def _draw_trained(axis: Axes, result: Result) -> None:
    bench, estimate = bench_of(result), result.estimate and Position.at(result.estimate.point)
    places = {"estimate": estimate, "simulated truth": result.truth}
    marks = [(name, place) for name, place in places.items() if place]
    draw_beam(axis, bench.array, bench.region, result.weights, marks)
    axis.set_title("The trained beam, by the array's model")


def _draw_readings(axis: Axes, run: Run) -> None:
    stages, levels_db = np.array(run.stages), decibels(run.powers)
    for number, stage in enumerate(dict.fromkeys(run.stages)):
        (rows,) = np.nonzero(stages == stage)
        axis.plot(
            rows + 1, levels_db[rows], ls="", ms=4, label=style.literal(stage), **style.series_style(number)
        )
    axis.set(title="The readings", xlabel="Measurement", ylabel="Power (dB)")
    if run.stages:
        axis.legend(fontsize="small")


def _rows_of(shown: object) -> list[Row]:
    if isinstance(shown, ScanResult | TrackResult):
        return shown.points if isinstance(shown, ScanResult) else shown.path
    assert isinstance(shown, ExperimentResult | Run)
    return shown.results if isinstance(shown, ExperimentResult) else shown.rows


def _draw_rows(axis: Axes, rows: list[Row]) -> None:
    """A tracked path in the room; or a scan's or an experiment's levels, against angle or range."""
    if not rows or "state" in rows[0]:
        path = _column(rows, "range_m") * np.exp(1j * np.radians(_column(rows, "angle_deg")))
        axis.plot(path.imag, path.real, color=style.BLUE)
        axis.set(title="The tracked path", xlabel=style.ROOM_LABELS[0], ylabel=style.ROOM_LABELS[1])
        return
    across, along = sorted(("range_m", "angle_deg"), key=lambda name: len(set(_column(rows, name))))
    is_pattern, series = "designed_db" in rows[0], defaultdict(list)
    for row in sorted(rows, key=lambda row: row[along]):
        budget = f" in {row['budget']}" if row.get("budget") else ""
        where = f"{row[across]:g} {'m' if across == 'range_m' else 'degrees'}"
        series[row.get("beam"), f"{row['strategy']}{budget}" if "strategy" in row else where].append(row)
    for number, ((_, name), points) in enumerate(series.items()):
        look, places = style.series_style(number), _column(points, along)
        measured = _column(points, "gain_db" if is_pattern else "power_db")
        axis.plot(places, measured, ls="", ms=4, label=style.literal(name), **look)
        if is_pattern:
            axis.plot(places, _column(points, "designed_db"), color=look["color"], lw=1)
    axis.set(title="Measured", xlabel=style.AXIS_LABELS[along], ylabel="Power (dB)")
    if is_pattern:
        top_db = max(_column(rows, "designed_db").max(), _column(rows, "gain_db").max())
        axis.set_ylim(max(axis.get_ylim()[0], top_db - _SCAN_SPAN_DB), top_db + 3)
        axis.set(title="Measured (marks) and designed (lines)", ylabel="Gain against a focused beam (dB)")
    if len(series) <= len(style.COLOURS):
        axis.legend(fontsize="small")


def _column(rows: list[Row], name: str) -> Reals:
    return np.array([row[name] for row in rows], float)
