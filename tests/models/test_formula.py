import builtins
import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from popzoo.data.errors import DataError
from popzoo.data.oddities import judging
from popzoo.inference.errors import ModelError
from popzoo.models.formula import Formula, formula_variables, split_random

rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "elev": rng.uniform(200, 2000, 40),
        "year": np.tile([2014, 2015, 2016, 2017, 2018], 8),
        "habitat": rng.choice(["bog", "fen", "wood"], 40),
        "tree height": rng.uniform(1, 30, 40),
        "unused": np.nan,
    }
)
FORMULAS = [
    "~ 1",
    "~ scale(elev) + I(scale(elev)**2)",
    "~ habitat * center(elev)",
    "~ 0 + C(year) + log(`tree height`)",
    "~ poly(elev, 3) + habitat:year",
    "~ bs(elev, df=4)",
    "~ cr(elev, df=3) - 1",
    "~ (habitat + elev + `tree height`)**2",
]


@pytest.mark.parametrize("text", FORMULAS[:-2] + FORMULAS[-1:])
def test_design_equals_formulaics_own(text):
    ours, theirs = Formula(text, TABLE), formulaic.model_matrix(text, TABLE)
    assert ours.columns == list(theirs.columns)
    np.testing.assert_allclose(ours.matrix, theirs.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize("text", FORMULAS)
@pytest.mark.parametrize("rows", [[7], [3, 1, 30]])
def test_new_rows_reuse_the_training_centre_scale_and_levels(text, rows):
    formula = Formula(text, TABLE)
    np.testing.assert_allclose(formula.design(TABLE.iloc[rows]), formula.matrix[rows], atol=1e-12)


def test_a_new_level_is_named():
    with pytest.raises(DataError, match="'dune'.*bog, fen, wood"):
        Formula("~ habitat", TABLE).design(pd.DataFrame({"habitat": ["fen", "dune"]}))


def test_a_level_is_found_whatever_its_type():
    formula = Formula("~ C(year)", TABLE)
    for year in (2015, 2015.0, "2015"):
        assert formula.design(pd.DataFrame({"year": [year]})).tolist() == [[1, 1, 0, 0, 0]]


@pytest.mark.parametrize("text", ["C(habitat, 'fen')", "C(habitat, Treatment('fen'))"])
def test_reference_level(text):
    assert [c.split("[")[1] for c in Formula(text, TABLE).columns[1:]] == ["T.bog]", "T.wood]"]


def test_r_spellings_mean_what_they_do_in_r():
    formula = Formula("~ I(elev^2 + 1) + factor(year) + I(habitat == 'bog')", TABLE)
    np.testing.assert_allclose(formula.matrix[:, 1], TABLE.elev**2 + 1)
    np.testing.assert_array_equal(formula.matrix[:, -1], TABLE.habitat == "bog")


def test_standardised_columns_do_not_depend_on_the_unit():
    raw, scaled = Formula("~ year + habitat", TABLE), Formula("~ scale(year) + habitat", TABLE)
    np.testing.assert_allclose(*[(f.matrix - f.centre) / f.scale for f in (raw, scaled)])
    assert raw.scale[[0, 2, 3]].tolist() == [1, 1, 1]


def test_a_site_covariate_is_scaled_over_sites():
    visits = TABLE.iloc[[0, 0, 0, 1, 2]]
    formula = Formula("~ scale(elev)", visits, coarse=TABLE[["elev"]])
    expected = (visits.elev - TABLE.elev.mean()) / TABLE.elev.std()
    np.testing.assert_allclose(formula.matrix[:, 1], expected)


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("~ elev + I(elev / 1000)", ModelError, r"I\(elev / 1000\) is collinear with elev"),
        ("~ year + C(year)", ModelError, r"C\(year\)\[T.2018\] is collinear with year"),
        ("~ C(habitat, levels=['bog', 'fen', 'wood', 'dune'])", ModelError, r"no data.*dune"),
        ("~ I(0 * elev + 3)", ModelError, "collinear with Intercept"),
        ("~ elevv", ModelError, "Did you mean 'elev'"),
        ("~ unused", DataError, "unused is empty"),
        ("~ log(year - 2014)", DataError, "not a finite number"),
        ("~ scale(habitat)", ModelError, "must be numeric"),
        ("~ elev^2", ModelError, r"I\(elev\*\*2\)"),
        ("y ~ elev", ModelError, "nothing on its left"),
        ("~ (elev | habitat)", ModelError, "random"),
        ("~ 0", ModelError, "no terms"),
        ("~ poly(elev, 1000000)", ModelError, "from 1 to 30"),
        ("~ C(elev):C(`tree height`)", ModelError, "limits"),
        ("~ " + "*".join(f"x{i}" for i in range(40)), ModelError, "limit"),
        (None, ModelError, "in quotes"),
    ],
)
def test_errors_name_the_cause(text, error, message):
    with pytest.raises(error, match=message):
        Formula(text, TABLE, "occupancy")


def test_an_unused_category_is_named():
    habitat = pd.Categorical(TABLE.habitat, ["bog", "dune", "fen", "wood"])
    with pytest.raises(ModelError, match=r"no data for habitat\[dune\]"):
        Formula("~ habitat", TABLE.assign(habitat=habitat))


def test_one_stray_cell_does_not_make_a_factor():
    elev = ["12 m", *TABLE.elev[1:].astype(str)]
    with pytest.raises(DataError, match="'12 m', among numbers"):
        Formula("~ elev", TABLE.assign(elev=elev))


@pytest.mark.parametrize(
    "code",
    [
        "print(elev)",
        "{print(1)}",
        "I(elev.sum())",
        "np.load(elev)",
        "np.log.__call__(elev)",
        "I(elev[0])",
        "I((lambda: elev)())",
        "I([x for x in elev])",
        "I(x := elev)",
        "I(f'{elev}')",
        "Q('elev')",
        "scale(elev, _state=elev)",
        "scale(elev, center=print(1))",
        "scale(*elev)",
        "C(habitat, Treatment(print(1)))",
        "elev(1)",
        "rng",
    ],
)
def test_only_listed_syntax_is_accepted(code):
    with pytest.raises(ModelError, match="not allowed|not a column"):
        Formula(f"~ {code}", TABLE)


def test_nothing_reaches_eval(monkeypatch):
    Formula(FORMULAS[-2], TABLE)  # Imports may use eval themselves.
    monkeypatch.setattr(builtins, "eval", None)
    assert len(Formula("~ scale(elev) * C(habitat) + sqrt(year)", TABLE).columns) == 7


def test_a_column_named_like_a_transform_is_only_data():
    table = pd.DataFrame({"log": [1.0, 2, 5, 9], "scale": [3.0, 1, 4, 1]})
    np.testing.assert_allclose(Formula("np.log(log)", table).matrix[:, 1], np.log(table.log))
    np.testing.assert_allclose(Formula("log(log) + scale", table).matrix[:, 1], np.log(table.log))


def test_variables_and_random_intercepts():
    assert formula_variables("~ scale(ELEV) + habitat:elev", TABLE) == ["elev", "habitat"]
    assert split_random("~ elev + (1 | observer) + (1|site)") == ("~ elev", ["observer", "site"])
    assert split_random("~ (1 | observer) + elev") == ("~ 1 + elev", ["observer"])


PIECES = (
    "elev habitat year C( I( scale( poly( bs( ) ) , + - * ** : / 0 1 2 ~ | ` ' { } . = [ ] %in%"
)


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES.split()), max_size=9).map(" ".join) | st.text(max_size=12))
def test_any_text_gives_a_design_or_a_clear_error(text):
    try:
        formula = Formula(text, TABLE)
    except (ModelError, DataError):
        return
    assert np.isfinite(formula.matrix).all()
    assert formula.matrix.shape == (40, len(formula.columns))


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (["30%", "45 %", "5%"], "numbers"),
        (["3 m", "40 cm", "1.5 m"], "numbers"),
        (["12°C", "-3°C", "8.5°C"], "numbers"),
        (["<0.5", "1.2", "3"], "numbers"),
        (["1,5", "2", "2,25"], "numbers"),
        (["4", "7", "trace"], "numbers"),
        (["05:30", "6:15", "7h40"], "times"),
        (["13/04/21", "02/05/21", "28/05/21"], "dates"),
        (["3 May", "12 June", "30 June"], "dates"),
    ],
)
def test_quantities_do_not_become_categories_silently(cells, kind):
    table = pd.DataFrame({"a": cells})
    with pytest.raises(DataError, match=rf"row \d: a is .*like {kind}.*3 categories.*C\(a\)"):
        Formula("~ a", table)
    with warnings.catch_warnings(action="error"):
        Formula("~ C(a)", table)
        Formula("~ a", table.astype("category"))
    with judging("text"):
        assert len(Formula("~ a", table).columns) == 3


@pytest.mark.parametrize(
    "cells",
    [
        ["1A", "1B", "2A"],
        ["1A", "2A", "3A"],
        ["<5", "5-10", ">10"],
        ["007", "012", "3"],
        ["May", "June"],
        ["1st", "2nd"],
        ["plot 1", "plot 2"],
    ],
)
def test_codes_and_classes_are_categories(cells):
    with warnings.catch_warnings(action="error"):
        assert len(Formula("~ a", pd.DataFrame({"a": cells})).columns) == len(cells)
