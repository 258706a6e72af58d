import typer

from nfhil.cli.options import BenchName, Json, OwnBoard, OwnMeter, Simulate, Verbose
from nfhil.cli.output import command, say


def check(
    bench: BenchName,
    board: OwnBoard = None,
    meter: OwnMeter = None,
    simulate: Simulate = False,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Test the board and the radio or meter, and say what to mend.

    \b
    Example:
      nfhil check lab64
    """
    with command(as_json, verbose) as output:
        from nfhil.api.choices import with_simulation
        from nfhil.bench.load import load_bench
        from nfhil.checkup.bench import check_bench
        from nfhil.engine.equipment import Equipment
        from nfhil.engine.opening import reachable

        own = Equipment(board=board, meter=meter)
        loaded = load_bench(bench, drivers=own.drivers)
        equipment = with_simulation(own, loaded, simulate)
        say("Checking the virtual bench ..." if equipment.simulation else "Checking ...")
        with reachable(loaded, equipment, needs_wire=True) as devices:
            findings = check_bench(devices, equipment)
        lines = [
            f"{finding.status:<8}{finding.step:<24}{finding.detail}"
            + (finding.remedy and f"\n{'':<32}{finding.remedy}")
            for finding in findings
        ]
        passed = all(finding.status != "failed" for finding in findings)
        output.result({"ok": passed, "checks": [vars(finding) for finding in findings]}, "\n".join(lines))
    raise typer.Exit(0 if passed else 1)
