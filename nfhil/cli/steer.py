from typing import Annotated, Any

import typer

from nfhil.cli.options import BeamFile, BenchName, Calibration, Json, OwnBoard, Simulate, Verbose
from nfhil.cli.output import command, facts, warn
from nfhil.errors import InputError


def steer(
    bench: BenchName,
    at: Annotated[
        str | None, typer.Option(metavar="AZ[,EL],RANGE", help="The place, in degrees and metres.")
    ] = None,
    beam_file: BeamFile = None,
    calibration: Calibration = None,
    board: OwnBoard = None,
    simulate: Simulate = False,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Focus on a point, or play a designed beam, and leave it on the board.

    \b
    Examples:
      nfhil steer lab64 --at=-20,2.5
      nfhil steer lab256 --beam beam.npz
    """
    with command(as_json, verbose) as output:
        from nfhil.api.choices import with_simulation
        from nfhil.bench.load import load_bench
        from nfhil.bench.places import position_of
        from nfhil.engine import steering
        from nfhil.engine.equipment import Equipment
        from nfhil.report.wording import describe_place
        from nfhil.store.beam import formed, load_beam
        from nfhil.store.records import pairs
        from nfhil.warning import warning_fields

        if (at is None) == (beam_file is None):
            raise InputError("There must be one thing to steer to.", "Give either --at or --beam.")
        own = Equipment(board=board)
        loaded = load_bench(bench, calibration, drivers=own.drivers)
        place = None if at is None else position_of(at, loaded.array.geometry)
        equipment = with_simulation(own, loaded, simulate, 0, place)
        truth = equipment.simulation
        warned = warning_fields([] if truth else loaded.real_use_warnings())
        if place is None:
            designed = load_beam(beam_file or "")
            beam, shortfall_db, loss_db = formed(designed, loaded), None, None
            lines = {"Beam": str(beam_file)}
            warned = {name: [*found, *getattr(designed, name)] for name, found in warned.items()}
        else:
            beam = loaded.array.steer(place.point)
            shortfall_db = steering.shortfall_db(loaded.array, beam, place)
            loss_db = truth.loss_db(beam) if truth else None
            lines = {
                "Focused on": describe_place(place),
                "Quantization": f"{shortfall_db:.2f} dB below ideal weights",
            }
        steering.steer(loaded, equipment, beam)
        if truth is None and loaded.route == "combine":
            lines["Combine with"] = ", ".join(f"{weight:.4f}" for weight in beam.digital[0])
        if loss_db is not None:
            lines["Simulated loss"] = f"{loss_db:.2f} dB against the best possible beam there"
        content: dict[str, Any] = {
            "at": place and vars(place),
            "quantization_loss_db": shortfall_db,
            "loss_db": loss_db,
        }
        codes = loaded.array.plain_codes(beam.codes)[0].tolist()
        content["gain_codes"] = None if beam.gains is None else beam.gains[0].tolist()
        output.result({**content, **warned, "codes": codes, "digital": pairs(beam.digital[0])}, facts(lines))
        warn(warned["warnings"])
