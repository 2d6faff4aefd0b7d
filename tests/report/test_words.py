import csv
import io
import math

import pandas as pd
import pytest

from popzoo.report import spreadsheet, words

VERBS = ("grew", "fell", "grew or fell")


def row(estimate, lower, upper):
    return {"estimate": estimate, "lower": lower, "upper": upper}


@pytest.mark.parametrize(
    ("factor", "expected"),
    [
        (row(1.19, 1.13, 1.26), "It grew by 19% a year (95% interval: 13% to 26%)."),
        (row(0.9, 0.85, 0.98), "It fell by 10% a year (95% interval: 2% to 15%)."),
        (row(1.01, 1.00004, 1.02), "It grew by 1% a year (95% interval: 0.004% to 2%)."),
        (row(0.1, 0.004, 0.5), "It fell by 90% a year (95% interval: 50% to 99.6%)."),
        (
            row(1.3, 0.999, 1.7),
            "The data do not show whether it grew or fell: the estimate is +30% a year "
            "(95% interval: -0.1% to +70%).",
        ),
        (
            row(1.3, math.nan, math.nan),
            "The data do not show whether it grew or fell: the estimate is +30% a year "
            "(no interval could be computed).",
        ),
    ],
)
def test_a_direction_is_claimed_only_where_the_interval_gives_one(factor, expected):
    assert words.change("it", factor, " a year", VERBS) == expected


def test_rounding_never_makes_a_certainty():
    assert [words.share(p) for p in (0.001, 0.5, 0.999)] == ["under 1%", "50%", "over 99%"]


def test_a_bend_or_an_interaction_is_not_read_as_a_slope():
    names = "Intercept|elev|I(elev ** 2)|wind|rain|wind:rain|log(area)|soil[T.clay]|poly(x, 2)[1]"
    summary = pd.DataFrame(row(1.0, 0.5, 2.0), [f"p[{name}]" for name in names.split("|")])
    summary.loc["p[depth]"], summary.loc["q[other]"] = [-1, -2, 0.1], [1, 0.5, 2]
    assert words.effects("detection", words.terms(summary, "p")) == (
        "Detection is higher with greater area and soil = clay (against the reference level). "
        "The data do not show which way detection changes with greater depth."
    )


def test_csv_keeps_text_from_running_and_numbers_whole():
    texts = ["=1+1", "+A1", "-A1", "@SUM(1)", " =1", "a;=1", "a\n=1", "007", "-3", "a-b", 'a,"b"']
    table = pd.DataFrame({"=name": texts, "value": -1 / 3}, pd.Index(texts, name="site"))
    head, *rows = csv.reader(io.StringIO(spreadsheet.to_csv(table)))
    safe = ["'=1+1", "'+A1", "'-A1", "'@SUM(1)", "' =1", "a;'=1", "a\n'=1", *texts[7:]]
    assert head == ["site", "'=name", "value"]
    assert [r[0] for r in rows] == [r[1] for r in rows] == safe
    assert {float(r[2]) for r in rows} == {-1 / 3}


def test_only_a_file_with_accents_gets_excels_mark():
    assert spreadsheet.to_bytes("pre") == b"pre"
    assert spreadsheet.to_bytes("pré") == b"\xef\xbb\xbfpr\xc3\xa9"
