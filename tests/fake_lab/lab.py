"""A whole lab in closed form: an array, its board, a reader and a positioner. It shares no code with nfhil.

Its clock runs only when nfhil waits, so a run takes moments and goes alike on any machine. A new kind of
array, board or reader is one more entry in `ARRAYS`, `BOARDS` or `READERS`.
"""

import math
import threading
import time
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import tomli_w

from nfhil.devices.interfaces import Blocks, InvalidReading, Span, StreamStatus
from nfhil.engine import opening

FREQUENCY_HZ = 28e9
WAVELENGTH_M = 299_792_458 / FREQUENCY_HZ
BEAM_S, READING_S, MOVE_S = 0.008, 0.004, 1.0
PLACE = (22.0, 0.5)  # where the receiver stands until it is moved
STORED_DEG = dict(enumerate(range(-50, 50, 3), 1))  # where each stored beam points
NOISE = 0.03  # in each of I and Q, where one element's field at 1 m is 1 / sqrt(N)


@dataclass
class Array:
    rows: int = 1
    columns: int = 16
    bits: int = 6
    feed_m: list | None = None
    chains: int = 1
    is_measured: bool = False  # its response is far from the model's, and the bench names a table of it
    stored: str | None = None  # it only recalls beams, and the bench names a "list" or a "table" of them
    region: dict = field(default_factory=dict)

    @property
    def elements(self):
        return self.rows * self.columns

    def response(self, angle_deg, range_m, elevation_deg=0.0):
        """Each element's spherical wave at a place, shape (N,)."""
        row, column = np.divmod(np.arange(self.elements), self.columns)
        grid = np.column_stack([column - (self.columns - 1) / 2, (self.rows - 1) / 2 - row, 0 * row])
        places, angle = grid * WAVELENGTH_M / 2, math.radians(angle_deg)
        up, level = math.sin(math.radians(elevation_deg)), math.cos(math.radians(elevation_deg))
        direction = np.array([level * math.sin(angle), up, level * math.cos(angle)])
        path_m = np.linalg.norm(places - range_m * direction, axis=1)
        wave = np.exp(-2j * np.pi * path_m / WAVELENGTH_M) / path_m
        if self.feed_m:
            fed_m = np.linalg.norm(places - self.feed_m, axis=1)
            wave *= np.exp(-2j * np.pi * fed_m / WAVELENGTH_M) / fed_m / np.sqrt(np.mean(fed_m**-2))
        if self.is_measured:
            cables, ripples = np.random.default_rng(7).uniform(0, 2 * np.pi, (2, self.elements))
            wave *= np.exp(1j * cables + (0.1 + 0.3j) * np.sin(3 * angle + ripples))
        return wave

    def stored_codes(self, number):
        """Beams are numbered from 1, and point 3 degrees apart."""
        turns = np.angle(self.response(STORED_DEG[number], PLACE[1])) / (2 * np.pi)
        return np.round(turns * 2**self.bits).astype(int) % 2**self.bits

    def stored_db(self, place):
        weights = np.exp(-2j * np.pi * np.array(list(map(self.stored_codes, STORED_DEG))) / 2**self.bits)
        return 20 * np.log10(abs(weights @ self.response(*place)))

    def stored_tables(self):
        header, rows = "beam,angle_deg", list(STORED_DEG.items())
        if self.stored == "table":
            header = ",".join(["angle_deg", *(f"beam{number}_db" for number in STORED_DEG)])
            rows = [[angle, *self.stored_db((angle, PLACE[1]))] for angle in np.arange(-50.5, 51, 1.5)]
        np.savetxt("beams.csv", rows, "%g", ",", header=header, comments="")
        return {"array": {"beams": "beams.csv", "frequency_hz": FREQUENCY_HZ}}

    def tables(self):
        if self.stored:
            return self.stored_tables()
        array = {"elements": [self.rows, self.columns], "frequency_hz": FREQUENCY_HZ, "phase_bits": self.bits}
        if self.feed_m:
            array["feed_m"] = self.feed_m
        if self.chains > 1:
            array |= {"rf_chains": self.chains, "connection": "sub"}
        if self.is_measured:
            array["manifold"] = "manifold.npz"
            places = np.array([(angle, far) for angle in range(-50, 51, 2) for far in (0.3, 0.5, 1.0)])
            responses = [self.response(*place) for place in places]
            np.savez("manifold.npz", angle_deg=places[:, 0], range_m=places[:, 1], response=responses)
        return {"array": array, "region": {"angle_deg": [-50, 50], "range_m": [0.3, 1.0]} | self.region}


ARRAYS = {
    "line": Array(),
    "planar": Array(rows=3, columns=8, region={"elevation_deg": [-20, 20]}),
    # One bit gives each beam a mirror image, so the region keeps to one side of the feed's reflection.
    "one-bit surface": Array(columns=32, bits=1, feed_m=[0, 0, 0.08], region={"angle_deg": [5, 50]}),
    "hybrid": Array(chains=2),
    "manifold": Array(is_measured=True),
    "listed beams": Array(stored="list"),
    "measured beams": Array(stored="table"),
}


class Clock:
    def __init__(self, monkeypatch):
        self.now_s = 1000.0
        monkeypatch.setattr(time, "perf_counter", lambda: self.now_s)
        monkeypatch.setattr(time, "time", lambda: self.now_s)
        monkeypatch.setattr(time, "sleep", self.wait)

    def wait(self, seconds):
        assert self.now_s < 3000, "it waits for ever"
        self.now_s += max(seconds, 0)


class Lab:
    """Writes bench.toml. `devices` holds the keywords that give nfhil the board and the reader."""

    def __init__(self, monkeypatch, array="line", board="user's object", reader="power meter", **tables):
        self.monkeypatch, self.clock, self.rng = monkeypatch, Clock(monkeypatch), np.random.default_rng(0)
        self.array = ARRAYS[array]
        self.errors = np.ones(self.array.elements)  # of each element, which only a calibration can learn
        self.flutter = 0.0  # the deviation of the path's amplitude from beam to beam, as a share of it
        self.channel_of_element = np.arange(self.array.elements)
        self.codes, self.digital = np.zeros(self.array.elements, int), None
        self.amplitudes = 1.0  # of each element's gain control
        self.place, self.turning_deg_s = PLACE, 0.0
        self.gain = 1.0  # the reader's: complex, and on the amplitude
        self.ceiling = math.inf  # the amplitude at which the reader clips
        self.is_reversed = False  # its channels, against what the bench says
        self.is_overloaded = False  # it says so, whatever the amplitude
        self.silence_s = (math.inf, math.inf)  # from when to when the transmitter is off
        self.delay_s, self.restarts, self.rate_mismatch = 0.02, 0, None  # of the radio
        self.opened, self.moves, self.beams, self.readings = [], [], 0, 0  # what nfhil has done to it
        self._since_s, self._fields, self._is_interrupting = [0.0], [0j], False

        self.tables = self.array.tables()
        self.tables["positioner"] = {"profile": "manual", "angle_deg": [-50, 50], "range_m": [0.3, 1.0]}
        self.devices = BOARDS[board](self) | READERS[reader](self)
        for name, keys in tables.items():
            self.tables[name] = self.tables.get(name, {}) | keys
        self.bench = Path("bench.toml")
        self.bench.write_text(tomli_w.dumps(self.tables))
        monkeypatch.setenv("NFHIL_CACHE", str(Path("cache").absolute()))

    # The truth

    def channel(self, place=None):
        return self.array.response(*place or self.place) * self.errors

    def weights_of(self, codes, digital=None):
        analog = np.exp(-2j * np.pi * codes / 2**self.array.bits)
        if digital is None:
            return analog / math.sqrt(self.array.elements)
        return analog * np.repeat(digital, self.array.elements // self.array.chains)

    @property
    def weights(self):
        """What the board forms just now."""
        return self.amplitudes * self.weights_of(self.codes, self.digital)

    def formed(self, weights):
        """The elements' weights. nfhil's are 1 for one stored beam, and 0 for the others."""
        if len(weights) == self.array.elements:
            return weights
        return self.weights_of(self.array.stored_codes(list(STORED_DEG)[abs(weights).argmax()]))

    def best_power(self, place=None):
        """Of the shifters' nearest states, at the best common phase."""
        if self.array.stored:
            return 10 ** (self.array.stored_db(place or self.place).max() / 10) / self.array.elements
        channel, states = self.channel(place), 2**self.array.bits
        turns = np.angle(channel) / (2 * np.pi) + np.linspace(0, 1 / states, 64)[:, None]
        return (abs(self.weights_of(np.round(turns * states)) @ channel) ** 2).max()

    def loss_db(self, weights, place=None):
        weights = self.formed(weights)
        power = abs(self.channel(place) @ weights) ** 2 / np.vdot(weights, weights).real
        return 10 * math.log10(self.best_power(place) / power)

    # What a test can do to it

    def give_errors(self, phase_deg=50):
        phases, gains_db = np.random.default_rng(1).uniform(-1, 1, (2, self.array.elements))
        self.errors = 10 ** (gains_db / 20) * np.exp(1j * np.radians(phase_deg * phases))

    def reverse_channels(self):
        self.channel_of_element, self.is_reversed = self.channel_of_element[::-1], True

    def press_ctrl_c(self):
        """It takes effect at the next beam or move."""
        self._is_interrupting = True

    def change_gain(self, gain_db, phase_deg=0):
        self.gain *= 10 ** (gain_db / 20) * np.exp(1j * math.radians(phase_deg))
        self._note_field()

    def restart_reader(self, gain_db, phase_deg=0):
        """A stream shows that it has restarted. A meter does not."""
        self.restarts += 1
        self.change_gain(gain_db, phase_deg)

    def silence(self, seconds=math.inf):
        self.silence_s = (self.clock.now_s, self.clock.now_s + seconds)

    def mend(self):
        self.silence_s = (self.silence_s[0], self.clock.now_s)

    def clip(self, below_peak_db=6):
        self.ceiling = abs(self.gain) * math.sqrt(self.best_power()) * 10 ** (-below_peak_db / 20)

    # What its devices do

    def move_to(self, angle_deg, range_m, **elevation):
        self._heed_ctrl_c()
        self.clock.wait(MOVE_S)
        self.place = (angle_deg, range_m, *elevation.values())
        self.moves.append(self.place)
        self._note_field()

    @property
    def positioner(self):
        return SimpleNamespace(move_to=self.move_to)

    def latch(self, codes_by_channel):
        self._begin_beam()
        self.codes = np.array(codes_by_channel)[self.channel_of_element]
        self._note_field()

    def select(self, number):
        self.latch(self.array.stored_codes(number))

    def form(self, weights):
        """For `measure=`, which is given weights and no codes; or a stored beam's number."""
        if self.array.stored:
            self.select(weights)
            return
        self._begin_beam()
        self._note_field(weights[::-1] if self.is_reversed else weights)

    def hear(self, times_s, noise=NOISE):
        """The reader's complex samples at those times, and whether any clipped."""
        self.readings += 1
        fields = np.array(self._fields)[np.searchsorted(self._since_s, times_s, side="right") - 1]
        is_on = (times_s < self.silence_s[0]) | (times_s >= self.silence_s[1])
        noises = self.rng.normal(size=(*np.shape(times_s), 2)) @ [1, 1j]
        samples = fields * is_on + noise * abs(self.gain) * noises
        excess = np.maximum(abs(samples) / self.ceiling, 1)
        return samples / excess, self.is_overloaded or bool((excess > 1).any())

    def _begin_beam(self):
        self._heed_ctrl_c()
        self.clock.wait(BEAM_S)
        self.beams += 1
        turned_deg = self.turning_deg_s * (self.clock.now_s - self._since_s[-1])
        self.place = (self.place[0] + turned_deg, *self.place[1:])

    def _note_field(self, weights=None):
        self._since_s.append(self.clock.now_s)
        gain = self.gain * self.rng.normal(1, self.flutter)
        self._fields.append(gain * self.channel() @ (self.weights if weights is None else weights))
        del self._since_s[1:-400], self._fields[1:-400]

    def _heed_ctrl_c(self):
        if self._is_interrupting:
            self._is_interrupting = False
            raise KeyboardInterrupt


# Boards. Each function adds its keys to `lab.tables`, and returns its keywords for nfhil.

PROFILE = """
[phase]
park = "scatter"

[set]
send = "SET {fields}"
reply = "OK"

[read_back]
send = "GET?"
reply = "{{phases}}"
"""
SELECTING = """
[select]
send = "RECALL {index}"
reply = "OK"
"""


class TextLink:
    """The firmware behind `PROFILE`."""

    reopen_after_timeout = False

    def __init__(self, lab):
        self.lab, self.name = lab, str(Path("port").absolute())
        self.phases, self.waiting = ",".join("0" * lab.array.elements), b""
        lab.opened.append("board")

    def open(self):
        pass

    def close(self):
        pass

    def write(self, data):
        match data.decode().split():
            case ["SET", phases, *weights]:
                if weights:
                    self.lab.digital = np.array(weights[0].split(","), float).view(complex)
                self.lab.latch([int(code) for code in phases.split(",")])
                self.phases = phases
                self.waiting += b"OK\n"
            case ["RECALL", number]:
                self.lab.select(int(number))
                self.waiting += b"OK\n"
            case ["GET?"]:
                self.waiting += f"{self.phases}\n".encode()

    def read(self, timeout_s):
        self.lab.clock.wait(0 if self.waiting else timeout_s)
        return self.pending()

    def pending(self):
        data, self.waiting = self.waiting, b""
        return data


def profile_board(lab):
    fields = "{phases} {weights}" if lab.array.chains > 1 else "{phases}"
    Path("board.toml").write_text(SELECTING if lab.array.stored else PROFILE.format(fields=fields))
    lab.tables["board"] = {"profile": "board.toml", "port": "COM99"}
    lab.monkeypatch.setattr("nfhil.engine.opening.make_link", lambda *_, **__: TextLink(lab))
    return {}


def own_board(lab):
    def set_digital(weights):
        lab.digital = np.array(weights)

    if lab.array.stored:
        return {"board": SimpleNamespace(select_beam=lab.select)}
    return {"board": SimpleNamespace(set_codes=lab.latch, set_digital=set_digital)}


def with_channel_map(board):
    def wired(lab):
        lab.channel_of_element = np.random.default_rng(2).permutation(lab.array.elements)
        lab.tables["array"]["channel_of_element"] = lab.channel_of_element.tolist()
        return board(lab)

    return wired


def tiles(lab):
    """Its left and right halves. The beam is whole once both have theirs."""
    columns, half = lab.array.columns, lab.array.columns // 2
    lab.tables["board"] = [
        {"driver": "mine:Half", "columns": span} for span in ([0, half - 1], [half, columns - 1])
    ]
    halves, lock = {}, threading.Lock()

    def set_codes(side, codes):
        with lock:
            halves[side] = np.reshape(codes, (lab.array.rows, -1))
            if len(halves) == 2:
                lab.latch(np.hstack([halves.pop("left"), halves.pop("right")]).ravel())

    return {"board": [SimpleNamespace(set_codes=partial(set_codes, side)) for side in ("left", "right")]}


def with_gain_control(lab):
    """Its gains are anything until they are set."""
    steps_db = np.arange(0, -16, -0.5)
    lab.tables["array"]["gain_steps_db"] = steps_db.tolist()

    def set_gains(codes):
        lab.amplitudes = 10 ** (steps_db[np.array(codes)] / 20)

    set_gains(np.random.default_rng(3).integers(len(steps_db), size=lab.array.elements))
    devices = own_board(lab)
    devices["board"].set_gains = set_gains
    return devices


BOARDS = {
    "profile": profile_board,
    "user's object": own_board,
    "profile with a channel map": with_channel_map(profile_board),
    "user's object with a channel map": with_channel_map(own_board),
    "tiles": tiles,
    "gain control": with_gain_control,
}


# Readers, likewise.


class PowerMeter:
    def __init__(self, lab):
        self.lab, self.has_clipped = lab, False

    def sample(self):
        self.lab.clock.wait(READING_S)
        sample, self.has_clipped = self.lab.hear(np.float64(self.lab.clock.now_s))
        return complex(sample)

    def read_power(self):
        return abs(self.sample()) ** 2

    def is_overloaded(self):
        return self.has_clipped


class CoherentMeter(PowerMeter):
    def read_complex(self):
        return self.sample()


class MirroredMeter(PowerMeter):
    """Its oscillator lies above the signal, so every phase is reversed."""

    def read_complex(self):
        return self.sample().conjugate()


DETECTOR = """
identify = "ID?"
fetch = "READ?"
overload = { send = "OVER?" }
reply = { unit = "db", per_db = -0.025 }
"""


class DetectorLink(TextLink):
    """The firmware behind `DETECTOR`."""

    def __init__(self, lab):
        self.name, self.lab, self.meter, self.waiting = str(Path("adc").absolute()), lab, PowerMeter(lab), b""
        lab.opened.append("meter")

    def write(self, data):
        answers = {b"ID?\n": "AD8318", b"OVER?\n": int(self.meter.has_clipped)}
        if data == b"READ?\n":
            answers[data] = round(1.2 - 0.25 * math.log10(self.meter.read_power()), 4)
        self.waiting += f"{answers[data]}\n".encode()


def log_detector(lab):
    def make_link(table, *arguments, for_others=opening.make_link, **options):
        return DetectorLink(lab) if table == "meter" else for_others(table, *arguments, **options)

    Path("detector.toml").write_text(DETECTOR)
    lab.tables["meter"] = {"profile": "detector.toml", "port": "COM98"}
    lab.monkeypatch.setattr(opening, "make_link", make_link)
    return {}


class Radio:
    """A stream of IQ samples with a tone, which come `lab.delay_s` late."""

    RATE_HZ, TONE_HZ, SCALE = 16_000, 3200, 0.01

    def __init__(self, lab, settings):
        self.lab, self.settings = lab, settings
        lab.opened.append("radio")

    def close(self):
        pass

    def snapshot(self):
        return {}

    def settle(self):
        pass

    def rate_mismatch(self):
        return self.lab.rate_mismatch

    def status(self):
        return StreamStatus(self.lab.restarts, True, 1 / self.RATE_HZ, 0.001)

    def span(self, start_s, length_s, end_by_s=math.inf):
        if start_s + length_s > end_by_s:
            raise InvalidReading("The window ended after the next beam was sent.")
        samples, clipped = self._samples(start_s + np.arange(round(length_s * self.RATE_HZ)) / self.RATE_HZ)
        return Span(samples, start_s + length_s, 0.0, clipped)

    def span_if_complete(self, start_s, length_s, end_by_s):
        return (
            self.span(start_s, length_s)
            if start_s + length_s <= min(self.lab.clock.now_s, end_by_s)
            else None
        )

    def blocks(self, start_s, step_s, count, items):
        times_s = start_s + step_s * np.arange(count)[:, None] + np.arange(items) / self.RATE_HZ
        return Blocks(self._samples(times_s)[0], np.ones(count, bool), np.zeros(count))

    def _samples(self, times_s):
        self.lab.clock.wait(times_s.max() - self.lab.clock.now_s)
        samples, clipped = self.lab.hear(times_s - self.lab.delay_s, noise=5 * NOISE)  # a window averages 80
        return (self.SCALE * samples * np.exp(2j * np.pi * self.TONE_HZ * times_s))[..., None], clipped


def stream(lab):
    lab.tables["receiver"] = {"address": "tcp://127.0.0.1:1", "sample_rate_hz": Radio.RATE_HZ}
    lab.monkeypatch.setattr("nfhil.engine.opening.Receiver", lambda settings: Radio(lab, settings))
    return {}


def function(lab):
    def measure(weights):
        lab.form(weights)
        return PowerMeter(lab).read_power()

    return {"measure": measure}


READERS = {
    "stream": stream,
    "power meter": lambda lab: {"meter": PowerMeter(lab)},
    "coherent meter": lambda lab: {"meter": CoherentMeter(lab)},
    "mirrored coherent meter": lambda lab: {"meter": MirroredMeter(lab)},
    "log detector": log_detector,
    "measure=": function,
}
