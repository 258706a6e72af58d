from pathlib import Path
from typing import Annotated, Any

import typer

from nfhil.cli.options import (
    BenchName,
    Calibration,
    ImageFormat,
    Jobs,
    Json,
    Plots,
    Seed,
    Trials,
    number_lists,
)
from nfhil.cli.output import command, table
from nfhil.cli.progress import watching_work

_STRATEGIES = "Those of `nfhil train`, and also time-delay and the bound 'perfect'."


def _sweep(what: str) -> Any:
    return typer.Option(metavar="X[,Y...]", help=what)


def compare(
    bench: BenchName,
    strategies: Annotated[str, typer.Option(metavar="A[,B...]", help=_STRATEGIES)] = "hierarchical,adaptive",
    snr_db: Annotated[str | None, _sweep("SNR before beamforming. Default: the bench's.")] = None,
    distance_m: Annotated[str | None, _sweep("The users' range. Default: anywhere in the region.")] = None,
    budget: Annotated[str | None, _sweep("The most measurements for every strategy.")] = None,
    bits: Annotated[str | None, _sweep("Phase bits.")] = None,
    rf_chains: Annotated[str | None, _sweep("RF chains.")] = None,
    speed_m_s: Annotated[
        str | None, _sweep("Users who move: 'track' follows them, and the rest retrain.")
    ] = None,
    trials: Trials = 200,
    seed: Seed = 0,
    known_noise: Annotated[
        bool, typer.Option("--known-noise", help="Tell strategies the noise power.")
    ] = False,
    calibration: Calibration = None,
    bandwidth_hz: Annotated[str, _sweep("time-delay: the bandwidth.")] = "100e6,500e6",
    subcarriers: Annotated[int, typer.Option(metavar="N", help="time-delay: subcarriers.")] = 1024,
    shared_energy: Annotated[
        bool,
        typer.Option("--shared-energy", help="time-delay: share a pilot's energy among the subcarriers."),
    ] = False,
    delay_limit_s: Annotated[
        float | None, typer.Option(metavar="S", help="time-delay: the longest delay.")
    ] = None,
    jobs: Jobs = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write JSON, CSV and plots here.")] = None,
    plots: Plots = ImageFormat.png,
    as_json: Json = False,
) -> None:
    """Compare strategies in a Monte Carlo study. All meet the same simulated users.

    \b
    Example:
      nfhil compare lab64 --strategies hierarchical,exhaustive --snr-db 0,10 --trials 20 --out study
    """
    with command(as_json) as output:
        from nfhil.bench.load import load_bench
        from nfhil.files.atomic import require_writable
        from nfhil.study.compare import run_study
        from nfhil.study.settings import Condition, study_of

        swept = Condition.named(snr_db, distance_m, budget, bits, rf_chains, speed_m_s)
        study = study_of(
            trials=trials,
            seed=seed,
            known_noise=known_noise,
            subcarriers=subcarriers,
            shared_energy=shared_energy,
            delay_limit_s=delay_limit_s,
            **number_lists(**swept, bandwidth_hz=bandwidth_hz),
        )
        loaded, files = load_bench(bench, calibration), []
        if out is not None:
            require_writable(out / "results.json")
        with watching_work("simulating") as advance:
            rows = run_study(loaded, strategies, study, jobs, advance)
        if out is not None:
            from nfhil.report.comparison import write_comparison

            files = [str(path) for path in write_comparison(rows, out, plots)]
        text = "\n".join([study_table(rows), *(f"Wrote {file}" for file in files)])
        output.result({"results": rows, "study": study.model_dump(), "files": files}, text)


def study_table(rows: list[dict[str, Any]]) -> str:
    from nfhil.study.compare import label_of, swept_keys

    def mean(row: dict[str, Any], key: str, digits: int) -> str:
        interval = row[f"{key}_ci95"]
        return f"{row[key]:.{digits}f}" + ("" if interval is None else f" +/- {interval:.{digits}f}")

    def error(row: dict[str, Any], name: str, unit: str) -> str:
        rms, bound = (row[f"{name}_{kind}_{unit}"] for kind in ("rmse", "crb"))
        return "-" if rms is None else f"{rms:.3g}" + ("" if bound is None else f" ({bound:.2g})")

    keys = list(dict.fromkeys(["snr_db", *swept_keys(rows)]))
    lines = [["strategy", *keys, "measurements", "rate (bit/s/Hz)", "gain", "angle (deg)", "range (m)"]]
    for row in rows:
        conditions = ["-" if row[key] is None else f"{row[key]:g}" for key in keys]
        lines.append(
            [
                label_of(row),
                *conditions,
                f"{row['measurements']:.0f}",
                mean(row, "rate", 2),
                mean(row, "gain", 3),
                error(row, "angle", "deg"),
                error(row, "range", "m"),
            ]
        )
    return (
        f"{table(lines)}\nMeans over {rows[0]['trials']:,} users, with 95% confidence intervals.\n"
        "Angle and range are RMS errors, with the Cramer-Rao bound for the beams played in brackets."
    )
