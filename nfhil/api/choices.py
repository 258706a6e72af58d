"""What the public functions share: the user's own devices, the simulator, and resuming."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

from nfhil.bench.load import Bench
from nfhil.devices.interfaces import Board, Meter, Positioner
from nfhil.engine.equipment import Equipment
from nfhil.engine.job import Finished, Job, Observer
from nfhil.errors import InputError
from nfhil.model.geometry import Position
from nfhil.sim.simulated_bench import SimulatedBench
from nfhil.store.run import read_finished
from nfhil.warning import RunWarning

# An object, its class, the name of an installed driver, or "module:Name".
OneBoard = Board | Callable[[], Board] | str
BoardChoice = OneBoard | Sequence[OneBoard] | None  # several are one for each tile
MeterChoice = Meter | Callable[[], Meter] | str | None
PositionerChoice = Positioner | Callable[[], Positioner] | str | None


def with_simulation(
    own: Equipment, bench: Bench, simulate: bool, seed: int = 0, at: Position | None = None
) -> Equipment:
    """The engine does not know the simulator, so it is handed over here."""
    if not simulate and not bench.is_simulated:
        return own
    if own.drivers:
        raise InputError("A simulation has no use for a device of your own.", "Leave out one or the other.")
    return replace(own, simulation=SimulatedBench(bench, seed, at))


def run_job(job: Job[Finished], own: Equipment, progress: Observer | None) -> Finished:
    """Run it, on the simulator if its plan says so. A run that had finished only gives its result."""
    if job.spec.resumes and job.folder is not None and (finished := read_finished(job.folder)):
        finished.warnings.append(str(RunWarning("already-complete")))
        finished.warning_codes.append("already-complete")
        return cast(Finished, finished)
    if job.plan.source == "simulation":
        own = with_simulation(own, job.bench, True, job.plan.seed, job.start_place)
    return job.run(own, progress)


def require_no_settings(**given: object) -> None:
    """Refuse any of these that was given to a resumed run."""
    for name, value in given.items():
        if value is not None:
            raise InputError(
                f"A resumed run keeps its own settings, so '{name}' cannot be set.", "Leave it out."
            )
