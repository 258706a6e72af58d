from pathlib import Path

import pytest

import nfhil
from nfhil.bench.load import load_bench


def bench_of(text):
    Path("beams.csv").write_text(text)
    return load_bench({"array": {"beams": "beams.csv", "frequency_hz": 60e9}})


def directions(bench):
    return {number: round(place.angle_deg, 6) for number, place in bench.array.directions.items()}


def test_a_list_keeps_the_boards_numbers_and_leaves_out_a_beam_with_no_angle():
    bench = bench_of("Beam;Angle (deg);Note\n0;;wide\n43;350,5;\n22;12;\n7;0;\n")
    assert directions(bench) == {7: 0, 22: 12, 43: -9.5}
    assert bench.region.angle_deg == pytest.approx((-9.5, 12))


def test_a_table_may_have_its_rows_and_columns_in_any_order():
    bench = bench_of("beam9_dbm,angle_deg,beam2_dbm\n-40,10,-60\n-60,-10,-40\n,5,-3\n-50,0,-50\n")
    assert directions(bench) == {2: -10, 9: 10}


def test_far_field_beams_may_stand_among_focused_ones():
    bench = bench_of("beam,angle_deg,range_m\n0,-10,\n1,10,\n2,-10,2\n3,10,2\n")
    assert [bench.array.focus(nfhil.Position(10, far).point).codes.item() for far in (2, 8)] == [3, 1]


def test_a_file_that_has_changed_is_read_again():
    assert directions(bench_of("beam,angle_deg\n0,1\n1,2\n")) != directions(
        bench_of("beam,angle_deg\n0,1\n1,3\n")
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("beam,angle_deg\n", "no rows"),
        ("index,angle_deg\n0,1\n1,2\n", "no column 'beam'"),
        ("beam,angle_deg\n0,1\n0,2\n", "beam 0 more than once"),
        ("beam,angle_deg\n0.5,1\n1,2\n", "numbered 0.5"),
        ("beam,angle_deg\n-1,1\n1,2\n", "numbered -1"),
        ("beam,angle_deg\n0,1\n1,1\n", "fewer than two angles"),
        ("beam,angle_deg,range_m\n0,1,0\n1,2,1\n", "range_m of 0"),
        ("beam,angle_deg,range_cm\n0,1,9\n1,2,9\n", "column 'range_cm'"),
        ("angle_deg,beam0,beam1\n0,1,2\n1,2,1\n", "no unit"),
        ("angle_deg,beam0_db,beam00_db\n0,1,2\n1,2,1\n", "two columns for beam 0"),
        ("angle_deg,beam0_db,beam1_db\n0,1,2\n1,0,0\n", "strongest at the same place"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(text, words):
    with pytest.raises(nfhil.InputError, match=words):
        bench_of(text)
