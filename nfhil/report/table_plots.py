"""Which plots a run's page has, when its result is a table."""

from nfhil.bench.load import Bench
from nfhil.codebook.stored import StoredBeams
from nfhil.report import experiment, scan, tracking
from nfhil.report.stored import table_figure
from nfhil.report.style import Plot
from nfhil.store.run import Run
from nfhil.store.tables import at_peak_elevation, finished_steps
from nfhil.study.prediction import predicted_rows

_SIMULATED = "Dashed lines are the bench's simulation, at the signal and the noise that were measured."


def table_plots(run: Run, bench: Bench) -> list[Plot]:
    if not run.rows:
        return []
    plots = {"scan": _scan, "manifold": _manifold, "experiment": _experiment, "track": _track}[
        run.info["kind"]
    ](run, bench)
    if references := [event for event in run.events if event["event"] == "drift"]:
        plots.append(
            Plot("drift", "Drift", "One beam, read at one place now and then.", scan.drift_figure(references))
        )
    return plots


def _scan(run: Run, bench: Bench) -> list[Plot]:
    caption = "Against a focused beam, with the spreading of free space taken out."
    level = at_peak_elevation(run.rows, "gain_db")
    where = (
        f" At an elevation of {level[0]['elevation_deg']:g} degrees." if "elevation_deg" in level[0] else ""
    )
    is_column = (
        len({(row["angle_deg"], row["range_m"]) for row in run.rows}) == 1 < len(run.rows) / len(level)
    )
    plots = [
        Plot(
            "cuts",
            "Cuts",
            caption + where * (not is_column),
            scan.cuts_figure(run.rows if is_column else level),
        )
    ]
    strongest = "With several beams, the strongest at each place."
    if figure := scan.map_figure(level, "range_m"):
        plots.append(Plot("map", "Angle and range", strongest + where, figure))
    peak_m = max(level, key=lambda row: row["gain_db"])["range_m"]
    if where and (
        figure := scan.map_figure([row for row in run.rows if row["range_m"] == peak_m], "elevation_deg")
    ):
        plots.append(Plot("front", "Azimuth and elevation", f"{strongest} At {peak_m:g} m.", figure))
    return plots


def _track(run: Run, bench: Bench) -> list[Plot]:
    figure = tracking.path_figure(
        run.rows, bench.region, [event for event in run.events if event["event"] == "outage"]
    )
    return [Plot("path", "The path, and the power along it", "The line has a gap at each outage.", figure)]


def _manifold(run: Run, bench: Bench) -> list[Plot]:
    steps = [step for step in finished_steps(run.events) if step["rows"]]
    if isinstance(bench.array, StoredBeams):
        figure = table_figure(steps, bench.array.geometry.numbers)
        return [Plot("table", "Each stored beam's power", "A sound board shows one bright ridge.", figure)]
    return [
        Plot(
            "manifold",
            "Each element's strength",
            "The file has their phases too.",
            scan.manifold_figure(steps),
        )
    ]


def _experiment(run: Run, bench: Bench) -> list[Plot]:
    rows, predicted = run.rows, predicted_rows(bench, run.rows)
    return [
        Plot(
            "distance",
            "Against distance",
            f"At the largest budget. {_SIMULATED}",
            experiment.distance_figure(rows, predicted),
        ),
        Plot(
            "overhead",
            "Against overhead",
            f"Over all places. {_SIMULATED}",
            experiment.overhead_figure(rows, predicted),
        ),
        Plot(
            "errors",
            "Position errors",
            "Each training's estimate, less the positioner's place.",
            experiment.error_figure(rows),
        ),
    ]
