"""A gain code for each element: the steps, the bytes, and what is recorded."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.signal.windows import chebwin

import nfhil
from tests.devices.boards.scripted import exchange, scripted
from tests.support import ROOT, small_bench, spherical_wave, write_bench

HALF_DB = (-0.5 * np.arange(48)).tolist()


def bench_for(profile, elements=4, bits=6, steps=HALF_DB, **array):
    array |= {"elements": elements, "phase_bits": bits, "gain_steps_db": steps}
    return small_bench(array=array, simulation={"profile": profile})


def beam_with(bench, gains, codes=0):
    codes = np.broadcast_to(codes, (1, 1, len(gains)))
    return bench.array.assemble(codes, np.ones((1, 1), complex), np.array([gains]))


def test_gains_are_sent_in_channel_order_and_only_when_they_change():
    bench = bench_for("text-serial", channel_of_element=[1, 0, 3, 2])
    script = [b"GAIN 0,12,47,3\n", b"SET 0,0,0,0\n", b"SET 5,5,5,5\n", b"GAIN 0,0,0,0\n", b"SET 5,5,5,5\n"]
    with scripted(bench, *((line, b"OK\n") for line in script)) as board:
        for gains, codes in ([12, 0, 3, 47], 0), ([12, 0, 3, 47], 5), ([0] * 4, 5):
            board.set_beam(beam_with(bench, gains, codes))


def test_the_adar1000_gets_amplitudes_with_its_attenuator_out():
    bench = bench_for("adar1000", 8, 7, steps=[0, -6, -20])
    gains = "0010FF 0011C0 00128D 0013FF  2010FF 2011FF 2012C0 20138D"  # 127, 64 and 13, each with bit 7 set
    sent = bench.commands.wire_bytes(bench.commands.values_of(beam_with(bench, [0, 1, 2, 0, 0, 0, 1, 2])))
    assert sent.startswith(exchange(0, f"54 03 {gains}")[0])


def test_one_word_may_hold_the_phase_and_an_attenuation_that_is_read_back():
    Path("mixed.toml").write_text(
        """
        tables.by_gain.attenuation = [3, 2, 1, 0]
        fields.phases = {bits = "attenuation state", format = "hex", separator = " "}
        set = {send = "W {phases}", reply = "OK"}
        read_back = {send = "R", reply = "{phases}"}
        """
    )
    bench = bench_for("mixed.toml", 2, steps=[-9, -6, -3, 0])
    beam = beam_with(bench, [3, 1], [1, 63])
    with scripted(bench, (b"W 01 BF\n", b"OK\n"), (b"R\n", b"01 BF\n"), (b"R\n", b"01 3F\n")) as board:
        board.set_beam(beam, verify=True)
        assert not board.still_holds(beam, verify=True)
    assert "gain of 1 channel" in board.last_fault
    with pytest.raises(nfhil.InputError, match=r"needs array\.gain_steps_db|'attenuation' is unknown"):
        _ = bench_for("mixed.toml", 2, steps=None).commands


def test_a_board_that_cannot_take_gains_is_refused():
    with pytest.raises(nfhil.InputError, match="nothing sends it"):
        _ = bench_for("scpi-generic").commands
    with pytest.raises(nfhil.InputError, match=r"no set_gains\(\)"):
        nfhil.train(write_bench(array={"gain_steps_db": HALF_DB}), board=PhasesOnly(), meter=PhasesOnly())
    with pytest.raises(nfhil.InputError, match="fully connected"):
        small_bench(array={"gain_steps_db": HALF_DB, "rf_chains": 2})


@pytest.mark.parametrize("steps", [[], [0], [-3, -3], [0, float("nan")]])
def test_steps_that_set_no_gain_are_refused(steps):
    with pytest.raises(nfhil.InputError, match="gain_steps_db"):
        small_bench(array={"gain_steps_db": steps})


@pytest.mark.parametrize("array", [{}, {"rf_chains": 2, "connection": "sub"}])
@pytest.mark.parametrize("steps", [HALF_DB, HALF_DB[::-1], "steps.csv"])
def test_weights_keep_their_taper_whatever_the_order_and_the_phase_of_the_steps(steps, array):
    rows = [f"{code},{7 - 0.5 * code},{3 * code}" for code in reversed(range(48))]
    Path("steps.csv").write_text("\n".join(["Code,Gain (dB),Phase (deg)", *rows]))
    wanted = chebwin(16, 50) ** 0.5 * spherical_wave(20, 1, 16).conj()
    beam = small_bench(array={"gain_steps_db": steps, **array}).array.realise_with_gains(wanted)
    by_code = np.array(HALF_DB if steps == "steps.csv" else steps)[beam.gains[0]]
    turned_deg = 3 * beam.gains[0] * (steps == "steps.csv") - 360 / 64 * beam.codes[0, 0]
    formed = 10 ** (by_code / 20) * np.exp(1j * np.radians(turned_deg))
    formed *= np.repeat(beam.digital[0], 16 // beam.digital.shape[1])
    errors = formed / wanted / np.mean(formed / wanted)
    assert abs(20 * np.log10(abs(errors))).max() < 0.35 and abs(np.angle(errors, deg=True)).max() < 4


class PhasesOnly:
    """16 elements, whose gain code 0 is the weakest."""

    channel, amplitudes, phases = spherical_wave(20, 0.5, 16), np.zeros(16), np.ones(16)

    def set_codes(self, codes):
        self.phases = np.exp(-2j * np.pi * codes / 64)

    def read_power(self):
        return abs(self.channel @ (self.amplitudes * self.phases)) ** 2


class WithGains(PhasesOnly):
    def set_gains(self, codes):
        self.amplitudes = 10 ** ((codes - 47) * 0.5 / 20)


def test_the_journal_and_the_exports_carry_the_gain_codes():
    def tapered(task):
        yield task.focus(nfhil.Position(20, 0.5)) * np.array([np.ones(16), np.linspace(0.5, 1, 16)])
        yield task.focus(nfhil.Position(-20, 0.5))

    lab, bench = WithGains(), write_bench(array={"gain_steps_db": HALF_DB[::-1]})
    nfhil.train(bench, strategy=tapered, board=lab, meter=lab, out="run")
    run = nfhil.load_run("run")
    assert abs(run.weights @ lab.channel * 4) ** 2 == pytest.approx(run.powers)
    events = map(json.loads, Path("run/journal.jsonl").read_text().splitlines())
    gains = [event["gains"] for event in events if event["event"] == "reading"]
    assert (gains[0], gains[1][0], gains[1][-1]) == ([47] * 16, 35, 47)
    run.export("run.npz")
    run.export("run.csv")
    rows = csv.DictReader(Path("run.csv").read_text().splitlines())
    assert np.load("run.npz")["gain_codes"].tolist() == gains
    assert [list(map(int, row["gain_codes"].split())) for row in rows] == gains


@pytest.mark.parametrize("profile", ["text-serial", "nfhil-binary", "adar1000"])
def test_a_bench_with_no_steps_sends_no_gains(profile):
    bench = bench_for(profile, 4, 7, steps=None)
    assert "[set_gains]" in (ROOT / f"firmware_profiles/{profile}.toml").read_text()
    assert len(bench.commands.exchanges("set_gains", "set", "latch")) == 1 + (profile == "adar1000")
