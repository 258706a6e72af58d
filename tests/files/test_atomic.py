import errno
from pathlib import Path

import pytest

import nfhil
from nfhil.files.atomic import write_text


@pytest.mark.parametrize(
    ("number", "remedy"), [(errno.EACCES, "such as Excel"), (errno.ENOSPC, "Free some space")]
)
def test_a_file_that_cannot_be_replaced_is_kept_and_the_remedy_fits(monkeypatch, number, remedy):
    def refuse(*_):
        raise OSError(number, "refused")

    Path("r.csv").write_text("old")
    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(nfhil.InputError, match=remedy):
        write_text(Path("r.csv"), "new")
    assert [path.read_text() for path in Path().iterdir()] == ["old"]
