"""Each job as a user runs it in the fake lab, and how its result is judged by that lab's truth.

A new job is one more class, and its entry in `JOBS`.
"""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import nfhil
from tests.fake_lab.lab import PLACE, Lab

ANGLES_DEG, RANGES_M = [16, 19, 22, 25, 28], [0.5, 0.7]


class Job:
    midway = later = 0  # two moments of a run, in the units of its progress reports
    usual_codes = frozenset()  # warnings that a sound run of it has
    spell_s = 0.0  # long enough to ruin a good share of its readings

    def __init__(self, lab):
        self.lab, self.actions = lab, []

    def at(self, done, action):
        """Do that once, as soon as the job reports so much progress."""
        self.actions.append((done, action))

    def observe(self, progress):
        while self.actions and progress.measurements >= self.actions[0][0]:
            self.actions.pop(0)[1]()

    @property
    def options(self):
        return {"progress": self.observe, **self.lab.devices}

    def start(self, **options):
        raise NotImplementedError

    def start_and_stop(self, done=None, how="Ctrl-C", **options):
        """A kill leaves the run folder as it was at that moment, with nothing written on the way out."""
        done = self.midway if done is None else done
        if how == "kill":
            self.at(done, lambda: shutil.copytree("run", "killed"))
        self.at(done, self.lab.press_ctrl_c)
        with pytest.raises(KeyboardInterrupt):
            self.start(**options)
        if how == "kill":
            shutil.rmtree("run")
            Path("killed").rename("run")

    def resume(self, **options):
        return nfhil.train(resume="run", **self.options | options)

    def flaws(self, result):
        """What is wrong with a result, in words. A right one has none."""
        raise NotImplementedError


def beyond(limit, **errors):
    """Words for each of the named errors, or lists of errors, that is too large."""
    return [
        f"{name} is {np.round(error, 2).tolist()}, beyond {limit}"
        for name, error in errors.items()
        if not np.all(np.abs(error) <= limit)
    ]


def decibels(power):
    return 10 * np.log10(power)


class Search(Job):
    midway, later, spell_s = 3, 12, 0.1

    def start(self, **options):
        return nfhil.train(self.lab.bench, out="run", **self.options | options)

    def flaws(self, result):
        lab = self.lab
        on_board = result.weights if "measure" in lab.devices else lab.weights
        losses_db = np.maximum([lab.loss_db(result.weights), lab.loss_db(on_board)], 0)
        angle_error_deg = result.estimate.angle_deg - lab.place[0] if result.estimate else math.inf
        return beyond(1, loss_db=losses_db) + beyond(2, angle_error_deg=angle_error_deg)


class Fit(Search):
    """The run folder of a search is the log."""

    def start(self, **options):
        return self.fitted(super().start(**options))

    def resume(self, **options):
        return self.fitted(super().resume(**options))

    def fitted(self, result):
        return nfhil.fit(self.lab.bench, result.run_dir, out="fitted")


class Calibration(Job):
    midway, later, spell_s = 10, 60, 0.3
    usual_codes = frozenset({"wiring-unconfirmed"})

    def __init__(self, lab):
        super().__init__(lab)
        lab.give_errors()

    def start(self, **options):
        return nfhil.calibrate(
            self.lab.bench, at=self.lab.place, out="cal.json", run_dir="run", **self.options | options
        )

    def flaws(self, result):
        """The loss is that of a beam to any other place, with ideal shifters."""
        saved, errors = json.loads(Path("cal.json").read_text()), self.lab.errors
        gains = 10 ** (np.array(saved["gain_db"]) / 20) * np.exp(1j * np.radians(saved["phase_deg"]))
        likeness = abs(np.vdot(gains, errors)) / np.linalg.norm(gains) / np.linalg.norm(errors)
        return beyond(0.3, steering_loss_db=decibels(likeness**2))


class SeveralSpots(Calibration):
    """The board's channels are reversed, and the bench does not say so."""

    usual_codes = frozenset({"wiring-mended"})

    def __init__(self, lab):
        super().__init__(lab)
        lab.reverse_channels()
        is_coherent = hasattr(lab.devices.get("meter"), "read_complex")
        self.midway = self.later = (3 if is_coherent else 10) * lab.array.elements  # past the first spot

    @property
    def options(self):
        return super().options | {"positioner": self.lab.positioner}

    def start(self, **options):
        plan = {"at": "auto", "out": "cal.json", "run_dir": "run"}
        return nfhil.calibrate(self.lab.bench, **plan | self.options | options)

    def flaws(self, result):
        found, true = result.details["channel_of_element"], self.lab.channel_of_element.tolist()
        return super().flaws(result) + [f"the channels are {found}"] * (found != true)


class Campaign(Job):
    @property
    def options(self):
        return super().options | {"positioner": self.lab.positioner}

    def resume(self, **options):
        return nfhil.scan(resume="run", **self.options | options)


class Scan(Campaign):
    midway, later, spell_s = 2, 5, 2.5

    def start(self, **options):
        places = {"angle_deg": ANGLES_DEG, "range_m": RANGES_M}
        return nfhil.scan(self.lab.bench, out="run", **self.beam() | places | self.options | options)

    def beam(self):
        return {"at": PLACE}

    def flaws(self, result):
        """A listed beam's designed pattern is only nominal."""
        lab, weights = self.lab, self.lab.formed(nfhil.load_run(result.run_dir).weights[-1])
        places = [(row["angle_deg"], row["range_m"]) for row in result.points]
        if sorted(places) != [(angle, far) for angle in ANGLES_DEG for far in RANGES_M]:
            return [f"the places are {places}"]
        amplitudes = np.array([abs(lab.channel(place) @ weights) * place[1] for place in places])
        true_db = decibels((amplitudes / amplitudes[places.index(PLACE)]) ** 2)
        errors = {
            f"error of {key}": np.array([row[key] for row in result.points]) - true_db
            for key in ("gain_db", "designed_db")[: 1 if lab.array.stored else 2]
        }
        return beyond(0.5, **errors, loss_db=max(lab.loss_db(weights, PLACE), 0))


class DesignedScan(Scan):
    def beam(self):
        return {"beam": nfhil.design(self.lab.bench, cover=[PLACE])}


class ManifoldScan(Campaign):
    midway, later, spell_s = 1, 3, 3.0
    angles_deg = (16, 22, 28, 34)

    def __init__(self, lab):
        super().__init__(lab)
        self.file = "measured.csv" if lab.array.stored else "measured.npz"
        if not lab.array.stored:
            lab.give_errors()
        if lab.array.rows > 1:  # it keeps to the horizon
            self.usual_codes = frozenset({"manifold-unusable"})

    def start(self, **options):
        places = {"angle_deg": self.angles_deg, "range_m": PLACE[1]}
        return nfhil.scan(self.lab.bench, manifold=self.file, out="run", **places | self.options | options)

    def flaws(self, result):
        if self.lab.array.stored:
            return self.flaws_of_table()
        with np.load("measured.npz") as saved:
            angles_deg, rows = saved["angle_deg"].tolist(), saved["response"]
        if tuple(angles_deg) != self.angles_deg:
            return [f"the angles are {angles_deg}"]
        truth = np.array([self.lab.channel((angle, PLACE[1])) for angle in angles_deg])
        scales = np.linalg.norm(rows, axis=1) / np.linalg.norm(truth, axis=1)
        likeness = abs(np.vecdot(rows, truth)) / scales / np.linalg.norm(truth, axis=1) ** 2
        return beyond(0.5, loss_db=decibels(likeness**2), level_db=decibels((scales / scales[0]) ** 2))

    def flaws_of_table(self):
        table = np.loadtxt(self.file, delimiter=",", skiprows=1)
        if tuple(table[:, 0]) != self.angles_deg:
            return [f"the angles are {table[:, 0]}"]
        true_db = np.array([self.lab.array.stored_db((angle, PLACE[1])) for angle in self.angles_deg])
        errors_db = (table[:, 3:] - true_db)[true_db > true_db.max() - 15]
        return beyond(0.5, level_db=errors_db - np.median(errors_db))


class Experiment(Campaign):
    midway, later, spell_s = 1, 2, 1.3
    angles_deg = (16, 22, 28)

    def start(self, **options):
        plan = {"strategies": ["hierarchical"], "angle_deg": self.angles_deg, "range_m": PLACE[1]}
        return nfhil.experiment(self.lab.bench, out="run", **plan | self.options | options)

    def resume(self, **options):
        return nfhil.experiment(resume="run", **self.options | options)

    def flaws(self, result):
        rows = result.results
        if tuple(row["angle_deg"] for row in rows) != self.angles_deg:
            return [f"the rows are {rows}"]
        best_db = decibels([self.lab.best_power((row["angle_deg"], row["range_m"])) for row in rows])
        trained_db, focused_db = (np.array([row[key] for row in rows]) for key in ("power_db", "focused_db"))
        scale_db = np.median(focused_db - best_db)  # the reader's, which must be one for all rows
        angle_errors_deg = [
            math.inf if row["angle_error_deg"] is None else row["angle_error_deg"] for row in rows
        ]
        return (
            beyond(0.5, focused_error_db=focused_db - best_db - scale_db)
            + beyond(1, loss_db=best_db + scale_db - trained_db)
            + beyond(2, angle_error_deg=angle_errors_deg)
        )


class Tracking(Job):
    midway, spell_s = 1, 0.3
    turning_deg_s = 4.0

    def start(self, **options):
        return nfhil.track(self.lab.bench, out="run", **{"seconds": 2} | self.options | options)

    def observe(self, progress):
        if progress.stage == "locked":
            self.lab.turning_deg_s = self.turning_deg_s
        super().observe(progress)

    def flaws(self, result):
        locked = [row for row in result.path if row["state"] == "locked"]
        if len(locked) < len(result.path) / 2 or result.path[-1]["state"] != "locked":
            return [f"it was locked in {len(locked)} rows of {len(result.path)}, and ended {result.path[-1]}"]
        errors_deg = [row["angle_deg"] - PLACE[0] - self.turning_deg_s * row["time_s"] for row in locked]
        loss_db = max(self.lab.loss_db(self.lab.weights), 0)
        return beyond(2, angle_error_deg=np.quantile(np.abs(errors_deg), 0.9), loss_db=loss_db)


JOBS = {
    "search": Search,
    "fit to a search's log": Fit,
    "calibration": Calibration,
    "calibration at several spots": SeveralSpots,
    "scan": Scan,
    "scan of a designed beam": DesignedScan,
    "manifold scan": ManifoldScan,
    "experiment": Experiment,
    "tracking": Tracking,
}


def job_in_lab(monkeypatch, job, reader="power meter", array="line", board="profile", **tables):
    return JOBS[job](Lab(monkeypatch, array, board, reader, **tables))


def with_readers(jobs, readers):
    """Each pair that there is: only a search and a calibration take `measure=`."""
    pairs = [(job, reader) for job in jobs for reader in readers]
    return [
        (job, reader)
        for job, reader in pairs
        if reader != "measure=" or job.startswith(("search", "fit", "calibration"))
    ]
