import tarfile
from pathlib import Path

import pytest


@pytest.fixture
def released(tmp_path, monkeypatch):
    """The current folder, which holds what `record_runs.py` wrote."""
    with tarfile.open(Path(__file__).parent / "runs-9ac0bc6.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path
