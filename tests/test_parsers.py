"""The quick, seeded part of benchmarks/fuzz.py: sound inputs, with pieces cut out and junk put in."""

import random
import re
import shutil
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nfhil
from benchmarks.fuzz_targets import AWKWARD, TARGETS
from tests.support import DATA

EDITS = st.tuples(st.floats(0, 1), st.integers(0, 8), st.binary(max_size=6) | st.sampled_from(AWKWARD))
BINARY = ("pmt", "tag-header", "board-reply")


@pytest.mark.system
@pytest.mark.parametrize("name", TARGETS)
def test_a_parser_gives_a_clear_error_or_a_right_value(name):
    target = TARGETS[name]

    @settings(max_examples=40)
    @given(st.sampled_from(target.seeds()), st.lists(EDITS, max_size=3))
    def check(data, edits):
        for share, size, junk in edits:
            at = int(share * len(data))
            data = data[:at] + junk + data[at + size :]
        target(data)

    check()


@pytest.mark.system
@pytest.mark.parametrize("name", [name for name in TARGETS if name not in BINARY])
def test_any_value_may_be_an_awkward_one(name):
    cases = [
        seed[: value.start()] + word + seed[value.end() :]
        for seed in TARGETS[name].seeds()
        for value in re.finditer(
            rb"(?<![\w.])-?\d[\d.e]*|\[[^\[\]]*\]|true|false", re.sub(rb"#.*", blank, seed)
        )
        for word in AWKWARD
    ]
    for data in random.Random(0).sample(cases, min(len(cases), 60)):
        TARGETS[name](data)


def blank(comment):
    return b" " * len(comment[0])


@pytest.mark.parametrize(
    ("old", "new"), [(b'"taken":', b'"taken":1e999,"x":'), (b'"codes":[[', b'"codes":[[0.5,')]
)
def test_a_reading_with_an_impossible_number_is_named_as_damage(old, new):
    shutil.copytree(DATA / "format-2" / "run", "run")
    journal = Path("run/journal.jsonl")
    journal.write_bytes(
        re.sub(re.escape(old) + (rb"\d+," if b"codes" in old else b""), new, journal.read_bytes(), count=1)
    )
    with pytest.raises(nfhil.InputError, match="damaged at reading 0"):
        nfhil.load_run("run").export("run.csv")
