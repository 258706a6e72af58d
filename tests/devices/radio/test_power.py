import numpy as np
import pytest

import nfhil
from nfhil.devices.radio.samples import is_clipped, power_of
from nfhil.devices.radio.settings import ReceiverSettings
from tests.support import RADIO

RNG = np.random.default_rng(0)
NOISE = 0.01 * (RNG.normal(size=1000) + 1j * RNG.normal(size=1000))


def tone(amplitude, frequency_hz=12_340):
    return amplitude * np.exp(2j * np.pi * frequency_hz * np.arange(1000) / RADIO["sample_rate_hz"])


def column(values, dtype="c8"):
    return np.asarray(values).astype(dtype)[:, None]


def settings(**keys):
    return ReceiverSettings(**RADIO, **keys)


@pytest.mark.parametrize(
    ("item", "items", "power"),
    [
        ("complex64", column([3 + 4j, 1j]), 13),
        ("int16", np.array([[16384, 0], [0, -32768]], "i2"), 0.625),
        ("float32", column([1, 3], "f4"), 2),
        ("float32-db", column([-10, 0, -np.inf], "f4"), 1.1 / 3),  # averaged as powers, not as decibels
    ],
)
def test_mean_power(item, items, power):
    assert power_of(items, settings(item=item)) == pytest.approx(power)


def test_a_tone_is_read_beside_a_strong_carrier_leak():
    items = column(tone(0.01) + 0.5)
    assert power_of(items, settings(tone_hz=12_340)) == pytest.approx(1e-4, rel=0.01)
    assert power_of(items, settings(tone_hz=-12_340)) < 1e-9
    assert power_of(items, settings(tone_hz=11_000, tone_width_hz=4000)) == pytest.approx(1e-4, rel=0.01)


def test_channels_are_combined_as_fields():
    items = np.column_stack([tone(1), 1j * tone(1)]).astype("c8")
    assert power_of(items, settings(), np.array([1, -1j])) == pytest.approx(4)
    assert power_of(items, settings(), np.array([1, 1j])) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("item", "items", "cause"),
    [
        ("complex64", column([1, np.nan]), "NaN"),
        ("float32-db", column([1, np.nan], "f4"), "NaN"),
        ("float32", column([-40, -41], "f4"), "float32-db"),
        ("int16", (abs(NOISE) ** 2).astype("<f4").view("<i2").reshape(-1, 2), "look like floats"),
    ],
)
def test_samples_that_are_no_power_are_refused(item, items, cause):
    with pytest.raises(nfhil.NfhilError, match=cause) as caught:
        power_of(items, settings(item=item))
    assert caught.value.exit_status == 1


@pytest.mark.parametrize(
    ("amplitude", "rail", "clipped"), [(0.9, 1, False), (1.3, 1, True), (0.1, 0.0625, True), (30, 99, False)]
)
def test_clipping_is_seen_at_any_rail(amplitude, rail, clipped):
    samples = np.clip((tone(amplitude) + NOISE).view(float), -rail, rail).view(complex)
    assert is_clipped(column(samples), settings()) is clipped
