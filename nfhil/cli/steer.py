from nfhil.cli.options import At, BenchName, Calibration, Json, OwnBoard, Simulate, Verbose
from nfhil.cli.output import command, facts, warn


def steer(
    bench: BenchName,
    at: At,
    calibration: Calibration = None,
    board: OwnBoard = None,
    simulate: Simulate = False,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Focus on a point, and leave that beam on the board.

    \b
    Example:
      nfhil steer lab64 --at=-20,2.5
    """
    with command(as_json, verbose) as output:
        from nfhil.api.choices import with_simulation
        from nfhil.bench.load import load_bench
        from nfhil.bench.places import position_of
        from nfhil.engine import steering
        from nfhil.engine.equipment import Equipment
        from nfhil.report.wording import describe_place
        from nfhil.store.records import pairs
        from nfhil.warning import warning_fields

        own = Equipment(board=board)
        loaded = load_bench(bench, calibration, drivers=own.drivers)
        place = position_of(at, loaded.array.geometry)
        equipment = with_simulation(own, loaded, simulate, 0, place)
        truth, beam = equipment.simulation, steering.steer(loaded, equipment, place)
        shortfall_db = steering.shortfall_db(loaded.array, beam, place)
        lines = {
            "Focused on": describe_place(place),
            "Quantization": f"{shortfall_db:.2f} dB below ideal weights",
        }
        if truth is None and loaded.route == "combine":
            lines["Combine with"] = ", ".join(f"{weight:.4f}" for weight in beam.digital[0])
        loss_db = truth.loss_db(beam.weights[0]) if truth else None
        if truth is not None:
            lines["Simulated loss"] = f"{loss_db:.2f} dB against the best possible beam there"
        content = {"at": vars(place), "quantization_loss_db": shortfall_db, "loss_db": loss_db}
        warned = warning_fields([] if truth else loaded.real_use_warnings())
        codes = loaded.array.plain_codes(beam.codes)[0].tolist()
        output.result({**content, **warned, "codes": codes, "digital": pairs(beam.digital[0])}, facts(lines))
        warn(warned["warnings"])
