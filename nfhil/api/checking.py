"""Testing a bench before it is trusted."""

from typing import Any

from nfhil.api.choices import BoardChoice, MeterChoice, PositionerChoice, with_simulation
from nfhil.bench.load import BenchLike, PathLike, load_bench
from nfhil.bench.places import Place, position_of
from nfhil.checkup.bench import check_bench
from nfhil.codebook.stored import require_elements
from nfhil.engine.equipment import Equipment
from nfhil.engine.job import Observer
from nfhil.engine.opening import reachable


def check(
    bench: BenchLike,
    *,
    at: Place | None = None,
    calibration: PathLike | None = None,
    simulate: bool = False,
    progress: Observer | None = None,
    board: BoardChoice = None,
    meter: MeterChoice = None,
    positioner: PositionerChoice = None,
) -> dict[str, Any]:
    """Test each device in turn, and say what to mend. The board is left parked.

    Args:
        bench: A TOML file, a shipped bench's name, or a dict with the bench file's tables.
        at: The receiver's place, to within 2 degrees: (azimuth, range) or (azimuth, elevation, range), in
            degrees and metres. The common wirings are then tried too. A positioner takes the receiver there.
        calibration: A file from `calibrate`, in place of the bench's. With `at` at another place than its
            own, this confirms the wiring of a calibration at one spot.
        simulate: Use the virtual bench. Nothing real is then opened or called.
        progress: Called before a step that will take long, with an object whose `stage` says how long.
        board: Your own `Board` in place of the bench's: an object, its class, an installed driver's name,
            or "module:Name". For tiles, a list with one for each.
        meter: Your own `Meter` in place of the bench's radio or meter, given in the same ways.
        positioner: Your own `Positioner` in place of the bench's, given in the same ways.

    Returns:
        What `nfhil check --json` prints. `ok` is False if a step failed. `checks` has a dict for each step,
        with `step`, `status` ("ok", "warning", "failed" or "skipped"), `detail` and `remedy`.

    Raises:
        InputError: An argument or a file is wrong. A device's fault is a finding, and raises nothing.

    Example:
        >>> import numpy as np, nfhil
        >>> class Advancing:  # a higher code advances the phase, where lab64 says that it delays it
        ...     def set_codes(self, codes):
        ...         self.weights = np.exp(2j * np.pi * codes / 64)
        ...
        ...     def read_power(self):
        ...         return abs(channel @ self.weights) ** 2 + 1
        >>> channel, mine = nfhil.response("lab64", angle_deg=20, range_m=1.5), Advancing()
        >>> found = nfhil.check("lab64", at=(20, 1.5), board=mine, meter=mine)
        >>> [step["remedy"] for step in found["checks"] if step["status"] == "failed"]
        ['Put this under [array]: phase_sign = "advance"']
    """
    own = Equipment(board=board, meter=meter, positioner=positioner)
    loaded, place = load_bench(bench, calibration, drivers=own.drivers), None
    if at is not None:
        require_elements(loaded.array, "A check of the wiring")
        place = position_of(at, loaded.array.geometry)
    if place is not None and loaded.settings.positioner is not None:
        loaded.settings.positioner.require_reachable(place)
    equipment = with_simulation(own, loaded, simulate, at=place)
    with reachable(loaded, equipment, needs_wire=True) as devices:
        findings = check_bench(devices, equipment, place, progress)
    passed = all(finding.status != "failed" for finding in findings)
    return {"ok": passed, "checks": [dict(vars(finding)) for finding in findings]}
