import typer

from nfhil.cli.options import BenchName, Json, Simulate, Verbose
from nfhil.cli.output import command, say


def check(
    bench: BenchName, simulate: Simulate = False, as_json: Json = False, verbose: Verbose = False
) -> None:
    """Test the board and the receiver, and say what to mend.

    \b
    Example:
      nfhil check lab64
    """
    with command(as_json, verbose) as output:
        from nfhil.api import equipment_for
        from nfhil.bench.load import load_bench
        from nfhil.engine.check import check_bench
        from nfhil.engine.opening import reachable

        loaded = load_bench(bench)
        equipment = equipment_for(loaded, simulate)
        say("Checking the virtual bench ..." if equipment.simulation else "Checking ...")
        with reachable(loaded, equipment) as devices:
            findings = check_bench(devices)
        lines = [
            f"{finding.status:<8}{finding.step:<24}{finding.detail}"
            + (finding.remedy and f"\n{'':<32}{finding.remedy}")
            for finding in findings
        ]
        passed = all(finding.status != "failed" for finding in findings)
        output.result({"ok": passed, "checks": [vars(finding) for finding in findings]}, "\n".join(lines))
    raise typer.Exit(0 if passed else 1)
