"""Full disks, too little memory and unusual columns."""

import datetime
import decimal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import popzoo as pz
from popzoo.data import limits

SAVED = Path(__file__).parents[2] / "saved/format-1/pva.nc"
SAVE_PAST_A_LIMIT = """
import resource, sys
import popzoo as pz
fit = pz.load(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))
try:
    fit.save(sys.argv[2])
except OSError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It has no limit on a file's size.")
def test_a_full_disk_raises_and_leaves_the_old_file(tmp_path):
    (path := tmp_path / "fit.nc").write_bytes(b"old")
    command = [sys.executable, "-c", SAVE_PAST_A_LIMIT, SAVED, path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"Cannot write {path}: File too large. The file that was there is" in done.stdout
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_draws_that_would_exhaust_memory_are_refused_with_their_size(method, monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 2e8)
    with pytest.raises(pz.ModelError, match=r",000,000 draws of \d+ values.* [\d.]+ GB of memory"):
        pz.fit(pz.PVA(pz.data.load("wolves")), method, draws=10**6)


def test_any_kind_of_column_can_be_kept(tmp_path):
    table = pz.data.load("ponds")
    n = pd.Series(np.arange(len(table)) % 4)
    days = pd.Timestamp("2020-03-28") + pd.to_timedelta(n, "D").where(n > 0)
    exact = {
        "band": pd.cut(n, 3),
        "span": pd.arrays.IntervalArray.from_arrays(n, n + 1),
        "month": days.dt.to_period("M"),
        "local": days.dt.tz_localize("Europe/Paris"),
        "wait": days - days.min(),
        "hour": [datetime.time(6 + i) for i in n],
        "maybe": n.astype("Int64").where(n > 0),
        "flag": (n > 1).astype("boolean").where(n > 0),
        "half": n.astype("float16"),
        "a/b: $c\0": n.astype(str) + "\0/é",
        ("pair", "of"): n,
    }
    otherwise = {
        "lists": [[i] * i for i in n],
        "maps": [{"a": {i}} for i in n],
        "money": [decimal.Decimal(int(i)) for i in n],
        "bytes": [bytes(i) for i in n],
        "complex": n * 1j,
        "sparse": pd.arrays.SparseArray(n),
        "arrow": pd.array([[i] for i in n], pd.ArrowDtype(pa.list_(pa.int64()))),
        "mixed": pd.Categorical([(decimal.Decimal(1), "1")[i % 2] for i in n]),
        frozenset("x"): n,
    }
    for name, values in (exact | otherwise).items():
        table[name] = values
    fit = pz.fit(pz.Occupancy(table), "map", seed=1)
    fit.save(tmp_path / "a.nc", keep=list(table))
    loaded = pz.load(tmp_path / "a.nc")
    assert loaded.spec.data.shape == table.shape
    for name in exact:
        pd.testing.assert_series_equal(loaded.spec.data[name], table[name])
    assert loaded.spec.data["money"].tolist() == n.tolist()
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
