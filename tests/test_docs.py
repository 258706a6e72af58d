"""The manual's commands and snippets work, and its tables keep up with the settings."""

import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
import typer
from pydantic import BaseModel

import nfhil
from nfhil.bench.settings import BenchSettings
from nfhil.bench.shifter_states import read_states
from nfhil.bench.simulation_settings import FaultName
from nfhil.cli import app
from nfhil.devices.boards.language.profile import Profile
from nfhil.devices.meters.profile import MeterProfile
from nfhil.warning import UNCODED, WORDS
from tests.support import ROOT, cli

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
MANUAL = "\n".join(page.read_text("utf-8") for page in PAGES)


def blocks(text, *kinds):
    found = re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return [(kind, body) for kind, body in found if kind in kinds]


RUNNABLE = [page for page in PAGES if blocks(page.read_text("utf-8"), "sh", "python")]


@pytest.mark.system
@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for kind, body in blocks(page.read_text("utf-8"), "sh", "python", "toml", "csv"):
        if named := re.match(r"# file: (\S+)\n", body):
            Path(named[1]).write_text(body)
            assert kind != "csv" or len(read_states(Path(named[1]), 1e9)) > 1
        elif kind == "python":
            exec(body, {})
        else:
            for line in body.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                if program == "nfhil":
                    done = cli(*arguments)
                    assert done.exit_code == line.endswith("# fails"), done.stderr
                else:
                    subprocess.run([sys.executable, "-m", program, *arguments], check=True)


def test_commands_that_are_not_run_here_still_parse():
    group = typer.main.get_command(app)
    shown = "\n".join(
        [*(body for _, body in blocks(MANUAL, "console")), *(c.help for c in group.commands.values())]
    )
    lines = re.findall(r"^ *nfhil (\w.*)$", shown, re.MULTILINE)
    assert len(lines) > len(group.commands)
    for name, *arguments in map(shlex.split, lines):
        group.commands[name].make_context(name, arguments)


def keys_of(annotation):
    if not get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return {
            key
            for name, field in annotation.model_fields.items()
            for key in (name, *keys_of(field.annotation))
        }
    return {key for part in get_args(annotation) for key in keys_of(part)}


def test_every_key_and_fault_is_in_the_manual():
    named = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`\n]+)`", MANUAL))))
    keys = keys_of(BenchSettings) | keys_of(Profile) | keys_of(MeterProfile)
    assert sorted((keys | set(get_args(FaultName))) - named) == []


def test_every_warning_has_its_cause_and_remedy_listed():
    page = (ROOT / "docs" / "reference" / "warnings.md").read_text("utf-8")
    listed = " ".join(re.findall(r"(?m)^\| (`.+?`) \| \S.+ \| \S.+ \|$", page))
    assert sorted(re.findall(r"[\w-]+", listed)) == sorted(WORDS.keys() - {UNCODED})


def test_every_public_name_is_in_the_reference():
    page = (ROOT / "docs" / "reference" / "python.md").read_text("utf-8")
    assert set(re.findall(r":: nfhil\.(\w+)(?:\(\))?$", page, re.MULTILINE)) == {*nfhil.__all__} - {
        "__version__"
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.+)$", target.read_text("utf-8"))
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
