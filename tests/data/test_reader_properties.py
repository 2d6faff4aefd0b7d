import csv
import io
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import popzoo as pz
from popzoo.data.columns import flags, labels, numbers, place, years

seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)

CELLS = st.sampled_from(
    [
        *("", " ", "a", "A", "site", "year", "NA", "-", ".", "yes", "Total", "(cm)", "#", "é"),
        *("Mean", "Total birds", "sd", "1.10", "0.1."),
        *("0", "1", "007", "1.5", "1,5", "1,234", "1.234", "1 234", "1e999", "inf", "9" * 20),
        *("03/04/2020", "13/04/2020", "2020-02-31", "2015/16", '"', '"x"', "\n", "\r", "By: x"),
    ]
)
GRIDS = st.integers(1, 4).flatmap(
    lambda width: st.lists(st.lists(CELLS, min_size=width, max_size=width), max_size=6)
)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "decimal": st.sampled_from(".,"),
        "thousands": st.sampled_from([".", ",", " ", ""]),
        "dayfirst": st.booleans(),
        "header": st.integers(1, 3) | st.just(False),
        "quotes": st.booleans(),
        "skip": st.integers(1, 4),
        "missing": CELLS,
    },
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def table_or_data_error(path, content, **options):
    path.write_bytes(content)
    with warnings.catch_warnings(action="error"), suppress(pz.DataError):
        table = pz.read(path, **options)
        assert isinstance(table, pd.DataFrame)
        for name in table.columns[:4]:
            for check in (numbers, years, flags, labels):
                with suppress(pz.DataError):
                    assert len(check(table, name)) == len(table)


@seeded
@given(st.binary(max_size=60), st.sampled_from(["csv", "xlsx", "parquet", "pao", "inp"]))
def test_any_bytes(folder, content, suffix):
    table_or_data_error(folder / f"a.{suffix}", content)


@seeded
@given(st.text(max_size=40), st.sampled_from(["utf-8", "utf-16"]))
def test_any_text(folder, text, encoding):
    table_or_data_error(folder / "a.csv", f"a,b\n1,{text}".encode(encoding))


@seeded
@given(GRIDS, st.sampled_from(",;\t "), st.booleans(), OPTIONS)
def test_any_awkward_cells(folder, rows, separator, named, options):
    if named and rows:
        rows = [["site", "year", "c", "d"][: len(rows[0])], *rows]
    content = "\n".join(separator.join(row) for row in rows).encode()
    table_or_data_error(folder / "a.csv", content, **options)


@pytest.fixture(scope="module")
def binaries():
    table = pz.data.load("wolves").head(3)
    table.to_excel(content := io.BytesIO(), index=False)
    return {"xlsx": content.getvalue(), "parquet": table.to_parquet()}


@seeded
@given(st.sampled_from(["xlsx", "parquet"]), st.floats(0, 1), st.binary(max_size=3), st.booleans())
def test_any_damage(folder, binaries, suffix, where, patch, cut):
    content = binaries[suffix]
    at = int(where * len(content))
    damaged = content[:at] + patch + (b"" if cut else content[at + len(patch) :])
    table_or_data_error(folder / f"a.{suffix}", damaged)


@seeded
@given(
    st.lists(
        st.tuples(
            st.text('abNA07 ,;"é\n', min_size=1, max_size=5).map(lambda name: f"s{name}".strip()),
            st.none() | st.integers(-(10**9), 10**9).map(lambda n: n / 1000),
        ),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from(",;\t"),
    st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", " ")]),
)
def test_a_written_table_is_read_exactly_or_called_ambiguous(folder, rows, separator, marks):
    decimal, thousands = marks
    translation = {ord("."): decimal, ord(","): thousands}
    writer = csv.writer(text := io.StringIO(), delimiter=separator)
    writer.writerow(["site", "value"])
    for site, value in rows:
        writer.writerow([site, "" if value is None else f"{value:,}".translate(translation)])
    path = folder / "a.csv"
    path.write_bytes(text.getvalue().encode())
    try:
        table = pz.read(path, accept="rows")  # A name over two lines may look like two rows.
    except pz.DataError as error:
        assert "decimal=" in str(error)
        table = pz.read(path, decimal=decimal, accept="rows")
    assert table["site"].tolist() == [site for site, _ in rows]
    np.testing.assert_equal(table["value"].to_numpy(), np.array([v for _, v in rows], float))
    line = 1 + len(rows) + sum(site.count("\n") for site, _ in rows[:-1])
    assert place(table, len(rows) - 1) == f"a.csv, line {line}"
