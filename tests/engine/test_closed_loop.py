"""Trainings over the real drivers, against the virtual bench."""

from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import nfhil
from benchmarks.witness import Witness
from nfhil.bench.load import load_bench
from nfhil.sim.emulator import serve
from tests.support import RADIO, ROOT, small_bench

pytestmark = pytest.mark.system

RAW = (ROOT / "firmware_profiles/pe44820-raw16.toml").read_text()
BLOCKS = (ROOT / "firmware_profiles/scpi-generic.toml").read_text() + '[fields.phases]\nformat = "block"\n'
SUB = {"rf_chains": 2, "connection": "sub"}


@contextmanager
def served(bench):
    with serve(bench, 3, None, Path("served.toml")) as serving, Witness(serving.lab) as witness:
        serving.lab.witness = witness
        yield serving.lab


def misread(run, lab):
    """Readings with another beam's samples, or over 4% of the strongest amplitude from their own beam's."""
    channel, found = lab.air.channel, np.sqrt(run.powers) / lab.sampler.scale
    lowest = np.sqrt(channel.power(run.weights))
    highest = np.sqrt(lowest**2 + channel.noise_power)  # a reading holds some of the noise, or all
    is_off = np.maximum(lowest - found, found - highest) > 0.04 * highest.max()
    return sorted({*lab.witness.misread(run), *np.flatnonzero(is_off).tolist()})


def is_scattered(lab):
    return abs(np.fft.fft(lab.air.best_weights(), 256)).max() ** 2 < 2.01


def train_on(bench, **options):
    with served(bench) as lab:
        result = nfhil.train("served.toml", **options)
        assert lab.loss_db() < 1
    assert lab.air.codes[: len(np.atleast_2d(result.codes))].tolist() == np.atleast_2d(result.codes).tolist()
    assert misread(nfhil.load_run(result.run_dir), lab) == []
    return result


@pytest.mark.parametrize(
    ("profile", "link", "array", "receiver"),
    [
        ("text-serial", "pty", {}, {"socket": "pull", "pass_tags": False}),
        ("text-serial", "visa-serial", {}, {"item": "float32-db", "key": "power"}),
        ("scpi-generic", "visa-socket", {}, {"socket": "req", "item": "int16"}),
        ("blocks.toml", "visa-socket", {}, {"item": "float32", "vector_length": 4, "sample_rate_hz": 25_000}),
        ("pe44820", "socket", {"phase_bits": 8}, {"sink": "message", "pass_tags": False}),
        ("maps-010164", "visa-serial", {}, {"guard_s": 0.03}),
        ("nfhil-binary", "socket", {"rf_chains": 4}, {}),
        ("nfhil-binary", "visa-socket", SUB, {}),
    ],
)
def test_each_profile_link_and_sink_trains(profile, link, array, receiver):
    Path("blocks.toml").write_text(BLOCKS)
    train_on(
        small_bench(array=array, receiver=RADIO | receiver, simulation={"profile": profile, "link": link})
    )


@pytest.mark.parametrize("name", ["opensource-ris", "cn0566"])
def test_each_shipped_bench_trains(name):
    train_on(load_bench(name).changed(simulation={"snr_db": 20}), strategy="adaptive")


def test_a_board_that_never_answers_trains():
    # Nothing says when it has latched, so on a busy machine it needs a long allowance.
    Path("raw.toml").write_text(RAW.replace("= 3.0", "= 0.0").replace("0.005", "0.1"))
    bench = small_bench(
        array={"phase_bits": 8}, receiver=RADIO | {"guard_s": 0.05}, simulation={"profile": "raw.toml"}
    )
    train_on(bench, strategy="adaptive")


def test_a_message_sink_with_one_number_and_no_rate_trains():
    receiver = {"address": RADIO["address"], "sink": "message", "item": "float32-db", "guard_s": 0.25}
    # Between lumps, a busy machine's own delays are too short to pass for the radio's pauses.
    simulation = {"snr_db": 50, "habits": {"buffer_s": 0.05}}
    train_on(small_bench(receiver=receiver, simulation=simulation), strategy="adaptive")


def test_a_radio_with_a_long_delay_is_read_rightly():
    train_on(small_bench(simulation={"delay_s": 0.4}), strategy="exhaustive", budget=50)


def test_two_stage_switches_elements_off_over_the_wire():
    result = nfhil.train(
        small_bench(array={"element_switches": True}).folder / "bench.toml", strategy="two-stage"
    )
    assert (nfhil.load_run(result.run_dir).codes[0] == 64).sum() >= 8
    assert result.loss_db < 3


def test_a_script_reads_the_pattern_of_a_uniform_array():
    small_bench(simulation={"snr_db": 40})
    with nfhil.open_bench("bench.toml", at=(0, 1000)) as bench:
        bench.set_beam(np.ones(16))
        peak = bench.read_power()
        slopes = np.array([1, 2, 3]) * np.pi / 16
        powers = bench.sweep(np.exp(1j * slopes[:, None] * np.arange(16)))
    assert powers / peak == pytest.approx((np.sin(8 * slopes) / np.sin(slopes / 2) / 16) ** 2, abs=0.01)
