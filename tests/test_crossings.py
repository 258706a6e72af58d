"""Every pair of values from five axes, judged by the truth: the result is right, or the fault is told.

To add a value, add an entry to its table: `JOBS`, `READERS`, `ARRAYS` or `BOARDS` in fake_lab/, or
`EVENTS` here. If it cannot go with another value, say in `UNSUPPORTED` how that is refused.
"""

import itertools
import re
from collections.abc import Callable, Set
from dataclasses import dataclass

import numpy as np
import pytest

import nfhil
from tests.fake_lab.jobs import JOBS, job_in_lab
from tests.fake_lab.lab import ARRAYS, BOARDS, READERS

# With these, a result says that its readings did not fit, though not why.
MISFIT = {
    "no-signal",
    "dropout",
    "model-misfit",
    "unsettled",
    "table-misfit",
    "second-lobe",
    "trainings-warned",
    "track-misfit",
    "ended-in-outage",
}


@dataclass
class Event:
    """With no codes and no error, the result must be right."""

    midway: Callable = lambda job: None
    before_resuming: Callable | None = None
    codes: Set = frozenset()  # any of these tells of it
    error: str | None = None  # and so does a `SignalError` that matches this


def ctrl_c(job):
    job.lab.press_ctrl_c()


EVENTS = {
    "none": Event(),
    "resume": Event(ctrl_c, lambda job: None),
    "resume after a change of gain or phase": Event(
        ctrl_c, lambda job: job.lab.change_gain(-6, phase_deg=120)
    ),
    "restart": Event(
        lambda job: job.lab.restart_reader(6, phase_deg=120),
        codes={"drift", "scale-lost", "ended-in-outage"},
        error="calibration failed|restarted",
    ),
    "clipping": Event(lambda job: job.lab.clip(), codes={"clipping"}, error="calibration failed|clip"),
    "a spell with no signal": Event(
        lambda job: job.lab.silence(job.spell_s),
        codes=MISFIT | {"missed-receiver", "place-left-out", "signal-unconfirmed"},
        error="calibration failed|signal|no better|less than it did",
    ),
}

AXES = {"job": JOBS, "reader": READERS, "array": ARRAYS, "board": BOARDS, "event": EVENTS}
LONG_JOBS = ("calibration at several spots", "manifold scan", "tracking")

NO_SUCH_ARGUMENT = (TypeError, "unexpected keyword argument 'measure'")
TAKES_BOTH_PLACES = (nfhil.InputError, "measure= takes the place of both devices")
NOT_RESUMED = (nfhil.InputError, "is from `nfhil track`. Start a new one")
ONLY_RECALLS = (nfhil.InputError, "only recalls stored beams")
UNSUPPORTED = {
    ("scan", "measure="): NO_SUCH_ARGUMENT,
    ("scan of a designed beam", "measure="): NO_SUCH_ARGUMENT,
    ("manifold scan", "measure="): NO_SUCH_ARGUMENT,
    ("experiment", "measure="): NO_SUCH_ARGUMENT,
    ("tracking", "measure="): NO_SUCH_ARGUMENT,
    ("measure=", "user's object"): TAKES_BOTH_PLACES,
    ("measure=", "user's object with a channel map"): TAKES_BOTH_PLACES,
    ("measure=", "tiles"): TAKES_BOTH_PLACES,
    ("measure=", "gain control"): TAKES_BOTH_PLACES,
    ("hybrid", "tiles"): (nfhil.InputError, "take only phases and gains"),
    **{
        pair: refusal
        for beams in ("listed beams", "measured beams")
        for pair, refusal in {
            ("calibration", beams): ONLY_RECALLS,
            ("scan of a designed beam", beams): ONLY_RECALLS,
            (beams, "tiles"): ONLY_RECALLS,
            (beams, "gain control"): ONLY_RECALLS,
            ("calibration at several spots", beams): ONLY_RECALLS,
            (beams, "profile with a channel map"): ONLY_RECALLS,
            (beams, "user's object with a channel map"): ONLY_RECALLS,
        }.items()
    },
    ("tracking", "resume"): NOT_RESUMED,
    ("tracking", "resume after a change of gain or phase"): NOT_RESUMED,
}


def pairs_in(row):
    return set(itertools.combinations(row, 2))


def covering_rows():
    """Rows with no unsupported pair. Each is the one that adds the most pairs to those before it."""
    allowed = (row for row in itertools.product(*AXES.values()) if pairs_in(row).isdisjoint(UNSUPPORTED))
    candidates, numbers, rows = list(allowed), {}, []
    pairs = np.array(
        [[numbers.setdefault(pair, len(numbers)) for pair in pairs_in(row)] for row in candidates]
    )
    is_left = np.ones(len(numbers), bool)
    while is_left.any():
        best = is_left[pairs].sum(axis=1).argmax()
        rows.append(candidates[best])
        is_left[pairs[best]] = False
    return rows


def row_with_only(unsupported):
    rows = itertools.product(*AXES.values())
    return next(row for row in rows if pairs_in(row) & UNSUPPORTED.keys() == {unsupported})


ROWS = covering_rows()


def case_of(row):
    return pytest.param(row, id=", ".join(row), marks=[pytest.mark.system] * (row[0] in LONG_JOBS))


def run(job, event):
    job.at(job.midway, lambda: event.midway(job))
    if event.before_resuming is None:
        return job.start()
    with pytest.raises(KeyboardInterrupt):
        job.start()
    event.before_resuming(job)
    return job.resume()


def test_every_pair_is_either_run_or_refused():
    names = [name for axis in AXES.values() for name in axis]
    assert len(set(names)) == len(names), "a value's name must say which axis it is from"
    every_pair = {
        pair for axes in itertools.combinations(AXES.values(), 2) for pair in itertools.product(*axes)
    }
    assert every_pair - set().union(*map(pairs_in, ROWS)) == set(UNSUPPORTED)


@pytest.mark.parametrize("row", list(map(case_of, ROWS)))
def test_the_result_is_right_or_the_fault_is_told(monkeypatch, row):
    job, event = job_in_lab(monkeypatch, *row[:-1]), EVENTS[row[-1]]
    try:
        result = run(job, event)
    except nfhil.SignalError as error:
        if job.actions or not (event.error and re.search(event.error, str(error))):
            raise
        return
    assert not job.actions, "the job ended before its event"
    flaws = job.flaws(result)
    if not event.codes:
        assert flaws == []
        assert set(result.warning_codes) <= {"rescaled", *job.usual_codes}, result.warnings
    elif flaws:
        # A function gives bare powers, so nothing can show the cause.
        fitting = event.codes | MISFIT if "measure" in job.lab.devices else event.codes
        assert (fitting | {"readings-doubtful"}) & set(result.warning_codes), (flaws, result.warnings)


@pytest.mark.parametrize("pair", UNSUPPORTED, ids=", ".join)
def test_an_unsupported_pair_is_refused_clearly(monkeypatch, pair):
    *set_up, event = row_with_only(pair)
    error, words = UNSUPPORTED[pair]
    with pytest.raises(error, match=words):
        run(job_in_lab(monkeypatch, *set_up), EVENTS[event])
