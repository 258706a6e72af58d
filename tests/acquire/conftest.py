import pytest

from tests.acquire.desk import Desk


@pytest.fixture
def desk(monkeypatch, tmp_path):
    monkeypatch.setenv("NFHIL_CACHE", str(tmp_path / "cache"))
    return Desk(monkeypatch)
