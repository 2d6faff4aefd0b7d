import io
import shlex
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest

import popzoo as pz
from popzoo.cli import main

TESTS = Path(__file__).parents[1]
FOLDERS = {
    "bundled": Path(pz.__file__).parent / "data/bundled",
    "samples": TESTS / "samples",
    "saved": TESTS / "saved/format-1",
}


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def table(self):
        return pd.read_csv(io.StringIO(self.out), index_col=0)


@pytest.fixture
def folders():
    return FOLDERS


@pytest.fixture
def popzoo(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder. {bundled}, {samples} and {saved} name folders."""
    monkeypatch.chdir(tmp_path)

    def run(command):
        code = main([word.format(**FOLDERS) for word in shlex.split(command)])
        return Result(code, *capsys.readouterr())

    return run
