from pathlib import Path

import numpy as np
import pytest

import nfhil
from nfhil.bench.shifter_states import read_states

pytest.importorskip("skrf", reason="needs scikit-rf")


def folder_of(names, step_deg=-60, last_ghz="6", encoding="utf-8"):
    for number, name in enumerate(names):
        rows = "".join(f"{ghz} 0 0 1 {number * step_deg} 0 0 0 0\n" for ghz in ("1", last_ghz))
        Path(f"{name}.s2p").write_text("! 25 °C\n# GHz S MA R 50\n" + rows, encoding)
    return Path()


def test_touchstone_files_are_ordered_by_number_and_interpolated(tmp_path):
    for volts, (amplitude, phase) in {"0.5": (1, 170), "2": (0.5, 80), "10": (1, -10)}.items():
        rows = f"5 0 0 {amplitude} {phase} 0 0 0 0\n6 0 0 {amplitude} {phase + 20} 0 0 0 0\n"
        (tmp_path / f"V{volts}.s2p").write_text("# GHz S MA R 50\n" + rows)
    assert read_states(tmp_path, 5.5e9) == pytest.approx([-1, 0.5j, 1])
    with pytest.raises(nfhil.InputError, match="covers 5 to 6 GHz"):
        read_states(tmp_path, 28e9)


@pytest.mark.parametrize(
    "names",
    [
        "-3V -2V -1V 0V",
        "-1V -0.5V 0.5V 1V",
        "0p25V 0p5V 1V 1p5V",
        "V-2 V-1 V0 V1",
        "bias_-10V bias_-2V bias_+2V bias_+10V",
        "m2V m1V 0V p1V",
        "0V25 0V5 1V 10V",
        "0_25V 0_5V 1V 1_5V",
        "250mV 500mV 1V 2V",
        "0,25 0,5 2 10",
        "state-0 state-1 state-2 state-10",
        "n1 n2 n3 n10",
        "port1_28GHz_s0 port1_28GHz_s1 port1_28GHz_s2 port1_28GHz_s10",
    ],
)
def test_names_are_ordered_as_a_person_would(names):
    assert read_states(folder_of(names.split()), 5e9) == pytest.approx(
        np.exp(-1j * np.radians([0, 60, 120, 180]))
    )


@pytest.mark.parametrize(
    ("name", "step_deg", "cause"), [("Port{}", 20, "named for ports"), ("{}", 1.2, "18 deg")]
)
def test_a_file_for_each_port_is_not_taken_for_a_shifter(name, step_deg, cause):
    with pytest.raises(nfhil.InputError, match=cause):
        read_states(folder_of([name.format(port) for port in range(1, 17)], step_deg), 5e9)


@pytest.mark.parametrize("ghz", ["4.1", "8.2", "16.4", "32.3"])
def test_a_sweep_may_end_exactly_at_the_frequency(ghz):
    assert len(read_states(folder_of("01", last_ghz=ghz), float(f"{ghz}e9"))) == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding_is_read(encoding):
    assert read_states(folder_of("01", 180, encoding=encoding), 5e9) == pytest.approx([1, -1])
