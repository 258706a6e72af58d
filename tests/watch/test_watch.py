"""The server over loopback, and the page in a real browser."""

import http.client
import json
import re
import shutil
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

import nfhil
from nfhil.watch.server import WatchServer
from tests.support import NFHIL, Meter, cli, require, spherical_wave, wait_for, write_bench

MARKUP = '<img src="data:," onerror="document.title=1">'


@pytest.fixture
def run(in_empty_folder):
    return nfhil.train(write_bench(), measure=Meter(spherical_wave(21, 0.4, 16)), out="run")


@contextmanager
def serving(folder):
    with WatchServer(Path(folder), 0) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


def get(port, path, host=None):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request("GET", path, headers={"Host": host} if host else {})
    with connection.getresponse() as response:
        answer = response.status, response.read()
    connection.close()
    return answer


@pytest.mark.system
def test_it_serves_only_its_own_page_to_this_computer_and_changes_nothing(run):
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    with serving("run") as server:
        port = server.server_port
        assert server.server_address[0] == "127.0.0.1"
        assert get(port, "/state", "lab.example")[0] == get(port, "/", "localhost.example")[0] == 403
        assert [get(port, path)[0] for path in ("/../bench.toml", "/run.json", "/state.py")] == [404] * 3
        assert get(port, "/state?at=x", "localhost:9")[0] == 200
        assert not re.search(
            rb"https?://", b"".join(get(port, path)[1] for path in ("/", "/page.js", "/page.css"))
        )
    assert {path: path.read_bytes() for path in Path("run").iterdir()} == before


@pytest.mark.system
def test_it_follows_a_journal_that_is_cut_in_mid_line(run):
    journal, text = Path("run/journal.jsonl"), Path("run/journal.jsonl").read_bytes()
    Path("run/result.json").unlink()
    journal.write_bytes(text[: len(text) // 2])
    with serving("run") as server:
        early = json.loads(get(server.server_port, "/state")[1])
        journal.write_bytes(text)
        late = json.loads(get(server.server_port, "/state")[1])
    assert (early["status"], 0 < early["count"] < late["count"]) == ("running", True)
    assert (late["count"], late["notices"]) == (run.measurements, [])
    assert late["estimate"]["angle_deg"] == pytest.approx(21, abs=0.5)


def test_a_folder_that_is_no_run_is_refused():
    assert cli("watch", "absent").exit_code == 2


@pytest.mark.system
def test_watch_on_a_command_serves_while_it_runs_and_then_ends():
    bench = write_bench(simulation={"speed_m_s": 0.001})
    with subprocess.Popen([*NFHIL, "track", bench, "--watch"], stderr=subprocess.PIPE, text=True) as command:
        try:
            port = int(re.search(r"127\.0\.0\.1:(\d+)", command.stderr.readline())[1])
            wait_for(lambda: json.loads(get(port, "/state")[1]).get("estimate"))
        finally:
            command.terminate()
            command.communicate(timeout=60)
    assert command.returncode == 0
    with pytest.raises(ConnectionError):
        get(port, "/")


@pytest.fixture
def browser():
    require(shutil.which("chromium") and shutil.which("chromedriver"), "chromium and chromium-driver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    for argument in (
        "--headless",
        "--no-sandbox",
        "--disable-dev-shm-usage",
        "--window-size=1200,800",
        offline,
    ):
        options.add_argument(argument)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.mark.system
def test_in_a_browser_it_draws_replays_and_shows_text_as_text(run, browser):
    with Path("run/journal.jsonl").open("a") as journal:
        journal.write(json.dumps({"event": "fault", "time": 0.0, "cause": MARKUP}) + "\n")

    def text(name):
        return browser.find_element("id", name).text

    def picture(name):
        return browser.execute_script("return document.getElementById(arguments[0]).toDataURL()", name)

    with serving("run") as server:
        browser.get(server.url)
        wait_for(lambda: "final beam" in text("reading"))
        assert (text("status"), text("notices")) == ("done", f"fault: {MARKUP}")
        assert re.match(r"Azimuth 2[01]\.\d\d", text("estimate"))
        final = [picture(name) for name in ("room", "curve", "phases")]
        browser.find_element("id", "slider").send_keys("\ue011")  # the Home key
        wait_for(lambda: text("reading").startswith("Reading 1 of"))
        assert all(picture(name) != end for name, end in zip(("room", "curve", "phases"), final, strict=True))
        browser.find_element("id", "play").click()
        wait_for(lambda: "final beam" in text("reading"))
        assert browser.get_log("browser") == []
