"""The paper's table and figures, as files."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from nfhil.bench.load import load_bench
from nfhil.codebook.frontend import FrontEnd
from nfhil.files.atomic import write_json
from nfhil.files.tables import write_records
from nfhil.model.types import Reals
from nfhil.report import style
from nfhil.report.comparison import draw_sweep
from nfhil.report.pattern import FLOOR_DB, draw, gain_db
from nfhil.study.compare import Advance, Row
from nfhil.study.paper import SWEEPS, CellBeam, cell_beams, convergence, paper_study

_RATE_PLOTS = {
    "budget": ("overhead", "budget"),
    "snr": ("snr", "snr_db"),
    "distance": ("distance", "distance_m"),
}


def write_paper_results(
    folder: Path,
    trials: int,
    seed: int,
    jobs: int | None,
    plot_format: str,
    watching: Callable[[str], AbstractContextManager[Advance]],
) -> tuple[list[Row], list[Path]]:
    """The overhead table's rows, and the files that were written."""
    bench, studies, files = load_bench("paper"), {}, []
    for name in SWEEPS:
        with watching(f"{name} study") as advance:
            studies[name] = paper_study(name, bench, trials, seed, jobs, advance)
    overhead = [row for row in studies["snr"] if row["snr_db"] == 0]
    write_json(folder / "results.json", studies)
    for name, rows in {
        "overhead-table": overhead,
        **{f"by-{name}": rows for name, rows in studies.items()},
    }.items():
        files.append(folder / f"{name}.csv")
        write_records(files[-1], rows)
    cells = cell_beams(bench)
    figures = {
        "patterns": patterns_figure(bench.array, cells),
        "convergence": convergence_figure([convergence(bench, cell, seed) for cell in cells]),
        **{f"rate-{title}": rate_figure(studies[name], key) for name, (title, key) in _RATE_PLOTS.items()},
    }
    files += [style.save(figure, folder / f"{name}.{plot_format}") for name, figure in figures.items()]
    return overhead, [folder / "results.json", *files]


def patterns_figure(array: FrontEnd, cells: list[CellBeam]) -> Figure:
    """The paper's x axis is the array's boresight, and its y axis runs along the array."""
    figure, axes = style.panels(len(cells), 3, width=10, height=2.9)
    x, y = np.meshgrid(np.linspace(20, 100, 160), np.linspace(-1, 7, 200))
    angle_deg, range_m = np.degrees(np.arctan2(y, x)), np.hypot(x, y)
    sine = y / range_m
    for layer, cell in enumerate(cells):
        inside = (sine >= cell.low[0]) & (sine <= cell.high[0])
        inside &= (1 / range_m >= cell.low[2]) & (1 / range_m <= cell.high[2])
        share = 1 / max((cell.high - cell.low)[0] * array.geometry.resolving_power[0], 1)
        levels = {"ideal": np.where(inside, 10 * np.log10(share), FLOOR_DB)}
        for name, weights in (("Algorithm 1", cell.theoretical), ("quantized hybrid", cell.practical)):
            levels[name] = gain_db(array, weights, angle_deg, np.zeros(1), range_m)
        for axis, (name, level_db) in zip(axes[3 * layer :], levels.items(), strict=False):
            mesh = draw(axis, x, y, level_db)
            axis.contour(x, y, inside, [0.5], colors=style.RED, linewidths=0.9)
            axis.set(title=f"Layer {layer + 1}, {name}", xlabel="x (m)", ylabel="y (m)")
    figure.colorbar(mesh, ax=axes, label="Gain against a focused beam (dB)", aspect=35)
    return figure


def convergence_figure(errors_by_layer: list[Reals]) -> Figure:
    figure, (axis,) = style.panels(width=6)
    for layer, errors in enumerate(errors_by_layer):
        look = style.series_style(layer)
        axis.plot(errors.mean(axis=0), ms=4, label=f"layer {layer + 1}", **look)
        axis.fill_between(
            range(errors.shape[1]), errors.min(axis=0), errors.max(axis=0), color=look["color"], alpha=0.2
        )
    axis.set(xlabel="Iteration", ylabel="Squared error (share of power)", ylim=(0, 1.05))
    axis.legend(title=f"Mean and span of {len(errors_by_layer[0])} random starts")
    return figure


def rate_figure(rows: list[Row], key: str) -> Figure:
    """One panel for each bandwidth, which only 'time-delay' depends on."""
    bandwidths = sorted({row["bandwidth_hz"] for row in rows} - {None})
    figure, axes = style.panels(1, len(bandwidths), width=10, height=4.6)
    for axis, bandwidth_hz in zip(axes, bandwidths, strict=True):
        series: dict[str, list[Row]] = {}
        for row in sorted(rows, key=lambda row: row["strategy"] == "perfect"):
            if row["bandwidth_hz"] in (None, bandwidth_hz):
                series.setdefault(row["strategy"], []).append(row)
        draw_sweep(axis, series, key, "rate")
        axis.set_title(
            f"{bandwidth_hz / 1e6:g} MHz" + ("" if key == "snr_db" else f", {rows[0]['snr_db']:g} dB")
        )
    for axis in axes[1:]:
        axis.sharey(axes[0])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure
