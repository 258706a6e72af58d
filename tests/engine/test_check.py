import json

import pytest

from tests.support import RADIO, cli, write_bench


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
