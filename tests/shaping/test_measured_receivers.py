"""Beams for receivers that were trained on, in labs that share no code with nfhil."""

import pickle

import numpy as np
import pytest

import nfhil
from tests.fake_lab.lab import ARRAYS, Lab
from tests.support import Meter, spherical_wave, write_bench

ERRORS = np.exp(2j * np.pi * np.random.default_rng(4).random(16))
NEAR, OTHER = spherical_wave(10, 0.5, 16), spherical_wave(20.5, 0.5, 16)  # the second on the first's sidelobe


def trained(channel, snr_db, seed=0, **options):
    meter = Meter(channel, snr_db, seed=seed)
    return nfhil.train(write_bench(), strategy="adaptive", measure=meter, seed=seed, **options)


def depth_db(weights, errors=1):
    return 20 * np.log10(abs(OTHER * errors @ weights) / abs(NEAR * errors @ weights))


@pytest.mark.system
@pytest.mark.parametrize("array", [name for name, array in ARRAYS.items() if not array.stored])
def test_each_kind_of_array_covers_one_trained_receiver_and_avoids_another(monkeypatch, array):
    lab, places = Lab(monkeypatch, array), [(22, 0.5), (36, 0.6)]
    lab.give_errors(phase_deg=25)
    results = []
    for place in places:
        lab.move_to(*place)
        results.append(
            nfhil.train(lab.bench, strategy="adaptive", budget=6 * lab.array.elements, **lab.devices)
        )
    beam = nfhil.design(lab.bench, cover=results[:1], avoid=[nfhil.load_run(results[1].run_dir)])
    with nfhil.open_bench(lab.bench, **lab.devices) as session:
        session.set_beam(beam)
    covered, avoided = (abs(lab.channel(place) @ lab.weights) ** 2 for place in places)
    assert lab.codes.tolist() == beam.codes.tolist()
    assert covered > max(100 * avoided, 0.6 * lab.best_power(places[0]))


@pytest.mark.system
def test_the_channels_are_used_where_the_positions_say_nothing():
    a, b = (pickle.loads(pickle.dumps(trained(wave * ERRORS, 30))) for wave in (NEAR, OTHER))
    beam = nfhil.design(write_bench(), cover=[a], avoid=[b])
    assert (depth_db(a.weights, ERRORS) > -15, depth_db(beam.weights, ERRORS) < -30) == (True, True)


@pytest.mark.system
@pytest.mark.parametrize("snr_db", [12, 30])
def test_the_supported_depth_is_the_mean_of_what_comes_true(snr_db):
    said, true = [], []
    for seed in range(5):
        avoided = trained(OTHER * ERRORS, snr_db, seed, budget=128)
        beam = nfhil.design(write_bench(), cover=[NEAR * ERRORS], avoid=[avoided])
        said.append(beam.targets[1]["supported_db"])
        true.append(10 ** (depth_db(beam.weights, ERRORS) / 10))
        assert ("null-unsupported" in beam.warning_codes) == (snr_db == 12)
    assert np.mean(said) == pytest.approx(10 * np.log10(np.mean(true)), abs=4)


def test_a_beam_for_a_measured_channel_needs_the_wiring_that_it_was_measured_through():
    nfhil.design(write_bench(), cover=[trained(NEAR, 30)]).save("beam.npz")
    with pytest.raises(nfhil.InputError, match="channel_of_element differs"):
        nfhil.load_beam("beam.npz", write_bench(array={"channel_of_element": list(range(16))[::-1]}))


def test_a_run_that_heard_nothing_is_told():
    silent = trained(0 * NEAR, 10, budget=40)
    assert "channel-unknown" in nfhil.design(write_bench(), cover=[silent]).warning_codes


def test_a_run_of_another_array_or_with_no_result_is_refused():
    result = trained(NEAR, 30, out="run")
    with pytest.raises(nfhil.InputError, match="frequency_hz differs"):
        nfhil.design(write_bench(array={"frequency_hz": 27e9}), cover=[result])
    (result.run_dir / "result.json").unlink()
    with pytest.raises(nfhil.InputError, match="no measured receiver"):
        nfhil.design(write_bench(), cover=["run"])
