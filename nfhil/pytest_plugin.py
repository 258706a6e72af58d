"""The `virtual_bench` fixture. pytest loads this file in every project, so it imports little."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from nfhil.model.geometry import Position
    from nfhil.sim.lab import VirtualLab


@dataclass(frozen=True)
class BenchUnderTest:
    """Give it to nfhil wherever a bench goes. What needs the simulator skips the test on a real bench."""

    path: Path
    _lab: "VirtualLab | None"

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return str(self.path)

    @property
    def is_virtual(self) -> bool:
        return self._lab is not None

    @property
    def truth(self) -> "Position":
        """Where the receiver is."""
        return self._simulator().air.channel.position

    @property
    def codes(self) -> list[Any]:
        """The states that the board has latched, in element order."""
        air = self._simulator().air
        return air.array.plain_codes(air.codes[None])[0].tolist()

    def loss_db(self) -> float:
        """How far the beam on the board falls short of the best one."""
        return self._simulator().loss_db()

    @property
    def meter_is_as_found(self) -> bool:
        """Whether the virtual meter has all of its owner's settings back."""
        meter = self._simulator().meter
        return meter is None or meter.is_as_found

    def inject(self, fault: str) -> None:
        """Make one of the faults of `simulation.faults` happen now."""
        self._simulator().faults.inject(fault)

    def _simulator(self) -> "VirtualLab":
        if self._lab is None:
            pytest.skip("the rest of this test needs the simulator, and --nfhil-bench names a real bench")
        return self._lab


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("nfhil").addoption(
        "--nfhil-bench", metavar="FILE", help="Run the tests that use virtual_bench on this real bench."
    )


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers",
        "nfhil(bench='lab64', at=None, seed=0, **simulation): what virtual_bench serves. A path is relative "
        "to the test's file, and other keywords are those of [simulation].",
    )


@pytest.fixture
def virtual_bench(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[BenchUnderTest]:
    """Virtual devices for one test, or the real bench that --nfhil-bench names."""
    if real := request.config.getoption("--nfhil-bench"):
        yield BenchUnderTest(request.config.invocation_params.dir / real, None)
        return
    from nfhil.bench.load import load_bench
    from nfhil.files.locate import shipped_or_user
    from nfhil.sim.emulator import serve

    settings: dict[str, Any] = {"bench": "lab64", "at": None, "seed": 0}
    for marker in reversed(list(request.node.iter_markers("nfhil"))):
        settings |= dict(zip(["bench"], marker.args, strict=False)) | dict(marker.kwargs)
    name, at, seed = (settings.pop(key) for key in ("bench", "at", "seed"))
    is_tables = isinstance(name, dict)
    bench = load_bench(
        name if is_tables else shipped_or_user(str(name), "configs", "bench", request.path.parent)
    )
    if "profile" in settings:
        profile = str(
            shipped_or_user(str(settings["profile"]), "firmware_profiles", "profile", request.path.parent)
        )
        bench = bench.changed(**{"board" if bench.boards else "simulation": {"profile": profile}})
        settings["profile"] = profile
    if "meter" in settings:
        meter = shipped_or_user(
            str(settings["meter"]), "meter_profiles", "meter profile", request.path.parent
        )
        settings["meter"] = str(meter)
        bench = bench.changed(meter={"profile": str(meter)}) if bench.settings.meter else bench
    path = tmp_path_factory.mktemp("nfhil") / "bench.toml"
    with serve(bench.changed(simulation=settings), seed, at, path) as served:
        yield BenchUnderTest(path, served.lab)
