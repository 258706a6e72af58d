import numpy as np
import pytest

import nfhil
from nfhil.devices.radio.samples import ClippingWatch, is_clipped, require_plausible, samples_of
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
    ("item", "items", "samples"),
    [
        ("complex64", column([3 + 4j, 1j]), [3 + 4j, 1j]),
        ("int16", np.array([[16384, 0], [0, -32768]], "i2"), [0.5, -1j]),
        ("int8", np.frombuffer(b"\x40\x00\xe0\x80", "i1").reshape(2, 2), [0.5, -0.25 - 1j]),
        ("uint8", np.frombuffer(b"\xff\x00\x7f\x80", "u1").reshape(2, 2), [1 - 1j, (1j - 1) / 255]),
        ("float32", column([1, 3], "f4"), [1, 3]),
        ("float32-db", column([-10, 0, -np.inf], "f4"), [0.1, 1, 0]),
    ],
)
def test_items_become_iq_of_full_scale_one_or_linear_power(item, items, samples):
    assert samples_of(items, settings(item=item)).ravel() == pytest.approx(samples)


@pytest.mark.parametrize(
    ("item", "items", "cause"),
    [
        ("complex64", column([1, np.nan]), "NaN"),
        ("float32-db", column([1, np.nan], "f4"), "NaN"),
        ("float32", column([-40, -41], "f4"), "float32-db"),
    ],
)
def test_samples_that_are_no_power_are_refused(item, items, cause):
    with pytest.raises(nfhil.NfhilError, match=cause) as caught:
        samples_of(items, settings(item=item))
    assert caught.value.exit_status == 1


@pytest.mark.parametrize(
    ("amplitude", "rail", "clipped"), [(0.9, 1, False), (1.3, 1, True), (0.1, 0.0625, True), (30, 99, False)]
)
def test_clipping_is_seen_at_any_rail(amplitude, rail, clipped):
    samples = np.clip((tone(amplitude) + NOISE).view(float), -rail, rail).view(complex)
    assert is_clipped(column(samples), settings()) is clipped


@pytest.mark.parametrize("item", ["float32", "float32-db"])
@pytest.mark.parametrize(
    ("powers", "clipped"),
    [
        (abs(tone(0.5) + NOISE) ** 2, False),
        (abs(tone(1) + NOISE) ** 2, False),
        (np.full(1000, 0.3), False),
        (10 ** np.round(np.log10(abs(tone(0.1) + NOISE) ** 2), 1), False),  # in steps of a decibel
        (np.minimum(abs(tone(0.1) + NOISE) ** 2, 0.011), True),
        (np.minimum(abs(tone(2) + NOISE) ** 2, 1), True),
        (abs(np.clip((tone(1.6) + NOISE).view(float), -1, 1).view(complex)) ** 2, True),
    ],
)
def test_clipping_is_seen_in_powers(item, powers, clipped):
    items = column(powers if item == "float32" else 10 * np.log10(powers), "f4")
    assert is_clipped(items, settings(item=item)) is clipped


def test_powers_that_are_clipped_throughout_show_beside_noisy_ones():
    watch, flat = ClippingWatch(settings(item="float32")), column(np.full(1000, 0.02), "f4")
    assert [watch.is_clipped(items) for items in (flat, column(abs(NOISE) ** 2, "f4"), flat)] == [
        False,
        False,
        True,
    ]


def integers(samples, kind):
    full, zero = {"i2": (32767, 0), "i1": (127, 0), "u1": (127, 127.5)}[kind]
    return np.round(samples.view(float) * full + zero).astype(kind)


@pytest.mark.parametrize("amplitude", [0, 0.03, 0.3])
@pytest.mark.parametrize(
    ("sent", "declared", "named"),
    [("u1", "int16", "uint8"), ("i1", "int16", "int8"), ("u1", "int8", "uint8"), ("i1", "uint8", "int8")],
)
def test_integers_of_another_kind_are_named(sent, declared, named, amplitude):
    with pytest.raises(nfhil.DeviceError, match=f'"{named}"'):
        require_plausible(integers(tone(amplitude) + 2 * NOISE, sent).view(declared), declared)


def test_floats_that_are_declared_as_int16_are_named():
    with pytest.raises(nfhil.DeviceError, match="look like floats"):
        require_plausible((abs(NOISE) ** 2).astype("<f4").view("<i2"), "int16")


@pytest.mark.parametrize(("kind", "name"), [("i2", "int16"), ("i1", "int8"), ("u1", "uint8")])
def test_no_valid_tone_is_refused(kind, name):
    for amplitude in (1e-4, 1e-3, 0.004, 0.05, 0.4, 0.62, 0.7, 0.95):
        for frequency_hz in (0, 20, 70, 140, 12_340, 25_000, 49_950, 50_000):
            for phase in np.exp(1j * np.arange(6)):
                samples = phase * tone(amplitude, frequency_hz) + NOISE * min(1, 100 * amplitude)
                assert require_plausible(integers(samples, kind), name) is None
