"""A calibration: one search, which may move the receiver, and the file that it writes."""

from functools import partial
from pathlib import Path

from nfhil.bench.calibration_file import Calibration, require_replaceable
from nfhil.bench.places import position_of
from nfhil.engine.job import JobSpec
from nfhil.engine.search import Search
from nfhil.files.atomic import write_json
from nfhil.model.geometry import Position
from nfhil.store.plan import now
from nfhil.store.result import Result
from nfhil.strategies.calibration import calibrate, nearest_spot


class Calibrating(Search):
    def __init__(self, spec: JobSpec, *, moves_to_one_spot: bool = False) -> None:
        plan, bench = spec.plan, spec.bench
        assert plan.at is not None and plan.calibration_out is not None
        self.places = [position_of(place, bench.array.geometry) for place in (plan.at, *plan.further_spots)]
        self.start_place, self.uses_positioner = self.places[0], moves_to_one_spot or len(self.places) > 1
        self._path = Path(plan.calibration_out)
        require_replaceable(self._path)
        strategy = partial(calibrate, spots=self.places, stated=bench.wiring, reach=bench.reach)
        super().__init__(spec, strategy, may_use_cache=False)

    def place_to_go_on_from(self) -> Position:
        return nearest_spot(self.ledger.last_pose, self.places)

    def result(self) -> Result:
        result = super().result()
        calibration = Calibration(
            made=now(),
            simulated=self.equipment.simulation is not None or self.bench.settings.simulation.served,
            board=self.ledger.board_identity,
            array=self.bench.identity,
            at=vars(self.places[0]),
            measurements=result.measurements,
            has_range_taper=self.bench.array.geometry.has_range_taper,
            **result.details,
        )
        write_json(self._path, calibration.model_dump())
        return result
