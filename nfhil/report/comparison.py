"""A study's results as files: JSON, CSV and plots."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

from nfhil.files.atomic import write_json
from nfhil.files.tables import write_records
from nfhil.report import style
from nfhil.study.compare import Row, label_of, swept_keys

LABELS = {
    "snr_db": "SNR (dB)",
    "distance_m": "Distance (m)",
    "budget": "Budget (measurements)",
    "bits": "Phase bits",
    "rf_chains": "RF chains",
    "speed_m_s": "Speed (m/s)",
    "rate": "Rate (bit/s/Hz)",
    "gain": "Gain against the perfect beam",
}


def write_comparison(rows: list[Row], folder: Path, plot_format: str) -> list[Path]:
    write_json(folder / "results.json", {"results": rows})
    write_records(folder / "results.csv", rows)
    swept = swept_keys(rows)
    figures = {
        f"by-{key.split('_')[0] if key != 'rf_chains' else 'chains'}": _sweep_figure(rows, key)
        for key in swept
    }
    plots = [
        style.save(figure, folder / f"{name}.{plot_format}")
        for name, figure in (figures or {"strategies": _bar_figure(rows)}).items()
    ]
    return [folder / "results.json", folder / "results.csv", *plots]


def draw_sweep(axis: Axes, series: dict[str, list[Row]], key: str, measure: str) -> None:
    for number, (name, rows) in enumerate(series.items()):
        rows = sorted(rows, key=lambda row: row[key])
        x, y = [row[key] for row in rows], [row[measure] for row in rows]
        errors = [row[f"{measure}_ci95"] or 0 for row in rows]
        look = {"color": style.GREY, "ls": ":"} if name == "perfect" else style.series_style(number)
        axis.errorbar(x, y, errors, ms=5, capsize=2, elinewidth=0.7, label=style.literal(name), **look)
    axis.set(xlabel=LABELS[key], ylabel=LABELS[measure])
    values = [row[key] for rows in series.values() for row in rows]
    if key in ("budget", "rf_chains") and max(values) > 20 * min(values):
        axis.set_xscale("log")
        axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    elif isinstance(values[0], int):
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))


def _sweep_figure(rows: list[Row], key: str) -> Figure:
    others = [other for other in swept_keys(rows) if other != key]
    series: dict[str, list[Row]] = {}
    for row in rows:
        series.setdefault(
            ", ".join([label_of(row), *(f"{name} {row[name]:g}" for name in others)]), []
        ).append(row)
    figure, axes = style.panels(1, 2, height=3.8 + 0.08 * len(series))
    for axis, measure in zip(axes, ("rate", "gain"), strict=True):
        draw_sweep(axis, series, key, measure)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _bar_figure(rows: list[Row]) -> Figure:
    figure, axes = style.panels(1, 2, height=1.4 + 0.4 * len(rows))
    names = [style.literal(f"{label_of(row)} ({row['measurements']:.0f})") for row in rows]
    for axis, measure in zip(axes, ("rate", "gain"), strict=True):
        errors = [row[f"{measure}_ci95"] or 0 for row in rows]
        axis.barh(range(len(rows)), [row[measure] for row in rows], xerr=errors, color=style.SKY, capsize=3)
        axis.set(xlabel=LABELS[measure], yticks=[])
        axis.invert_yaxis()
    axes[0].set(yticks=range(len(rows)), yticklabels=names, title="Strategy (measurements)")
    return figure
