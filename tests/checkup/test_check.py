import json

import pytest

from tests.support import RADIO, cli, write_bench

pytestmark = pytest.mark.system


def check(**tables):
    done = cli("check", write_bench(**tables), "--simulate", "--json")
    return done.exit_code, {finding["step"]: finding for finding in json.loads(done.stdout)["checks"]}


def test_a_sound_bench_passes_every_step():
    status, findings = check()
    assert (status, {finding["status"] for finding in findings.values()}) == (0, {"ok"})
    assert "nfhil virtual board" in findings["board"]["detail"]


@pytest.mark.parametrize(
    ("fault", "step", "still_tested"),
    [("stuck-bit", "write and read back", "sample rate"), ("nan", "radio", "round trip")],
)
def test_a_failure_says_what_to_mend_and_the_other_device_is_still_tested(fault, step, still_tested):
    status, findings = check(simulation={"faults": {fault: 0}})
    assert (status, findings[step]["status"], findings[still_tested]["status"]) == (1, "failed", "ok")
    assert findings[step]["remedy"]
    assert findings["delay"]["status"] == "skipped"


def test_a_short_guard_fails():
    status, findings = check(receiver=RADIO | {"guard_s": 0.01}, simulation={"delay_s": 0.1})
    assert (status, findings["delay"]["status"]) == (1, "failed")


def test_what_is_read_and_what_is_worked_round_is_said_in_words():
    status, findings = check(simulation={"habits": {"prompt": "> ", "interferers": {"level_db": 15}}})
    assert (status, "its prompt" in findings["round trip"]["detail"]) == (0, True)
    assert "the tone at +22.0 kHz. It leaves out what is at 0 Hz" in findings["signal"]["detail"]
    assert "scattered" in findings["parking"]["detail"]


def test_clipped_powers_are_not_passed():
    _, findings = check(
        receiver=RADIO | {"item": "float32"}, simulation={"faults": {"clipping": 0}, "at": [6, 1]}
    )
    assert findings["clipping"]["status"] in ("failed", "warning")
