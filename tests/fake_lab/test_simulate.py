"""With `simulate`, nothing real is ever opened or called."""

import pytest
from typer.testing import CliRunner

import nfhil
from nfhil.cli import app
from tests.fake_lab.jobs import JOBS, job_in_lab, with_readers
from tests.support import cli

RESUMABLE = ["search", "calibration", "scan", "manifold scan", "experiment"]
DIRECT = {"link": "direct", "snr_db": 30}


def activity(lab):
    return len(lab.opened), len(lab.moves), lab.beams, lab.readings


@pytest.mark.parametrize(("job", "reader"), with_readers(JOBS, ["power meter", "measure="]))
def test_a_device_or_function_of_your_own_is_refused(monkeypatch, job, reader):
    job = job_in_lab(monkeypatch, job, reader, simulation=DIRECT)
    with pytest.raises(nfhil.InputError, match="imulat"):
        job.start(simulate=True)
    assert activity(job.lab) == (0, 0, 0, 0)


@pytest.mark.system
@pytest.mark.parametrize(("job", "reader"), with_readers(RESUMABLE, ["stream", "measure="]))
def test_a_real_run_is_not_resumed(monkeypatch, job, reader):
    job = job_in_lab(monkeypatch, job, reader, simulation=DIRECT)
    job.start_and_stop()
    before = activity(job.lab)
    with pytest.raises(nfhil.InputError, match="imulat"):
        job.resume(simulate=True)
    assert activity(job.lab) == before
    assert job.flaws(job.resume()) == []


@pytest.mark.parametrize(("command", "option"), [("scan", "--at=22,0.5"), ("experiment", "--repeats=1")])
def test_a_real_run_is_not_resumed_by_a_command_either(monkeypatch, command, option):
    lab = job_in_lab(monkeypatch, command, "stream", simulation=DIRECT).lab
    arguments = [command, "bench.toml", option, "--angle-deg=22,23", "--range-m=0.5", "--out=run"]
    assert "Nobody confirmed" in CliRunner().invoke(app, arguments, input="\n").stderr  # the second move
    before = activity(lab)
    done = cli(command, "--resume", "run", "--simulate")
    assert (done.exit_code, activity(lab)) == (2, before)


@pytest.mark.system
@pytest.mark.parametrize("job", RESUMABLE)
def test_a_simulated_run_of_a_real_bench_resumes_in_simulation(monkeypatch, job):
    job = job_in_lab(monkeypatch, job, "stream", simulation=DIRECT)
    no_positioner = {"positioner": None} if "positioner" in job.options else {}

    def interrupt():
        raise KeyboardInterrupt

    job.at(job.midway, interrupt)
    with pytest.raises(KeyboardInterrupt):
        job.start(simulate=True, **no_positioner)
    job.resume(simulate=True, **no_positioner)
    assert (nfhil.load_run("run").status, activity(job.lab)) == ("done", (0, 0, 0, 0))
