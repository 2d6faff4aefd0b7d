"""Tables as they come, and the errors for those that cannot be used."""

import numpy as np
import pandas as pd
import pytest

import popzoo as pz


def wolves(**cells):
    table = pz.data.load("wolves")
    for column, value in cells.items():
        table[column] = table[column].astype(object).where(table["year"] != 2008, value)
    return table


def mle(table):
    return pz.fit(pz.PVA(table), "mle", seed=1)


def test_a_missing_row_is_an_empty_cell_and_time_passes():
    empty, absent = mle(wolves(count=None)), mle(wolves().query("year != 2008"))
    pd.testing.assert_frame_equal(empty.summary(), absent.summary())
    assert 2008 in absent.abundance().index
    squeezed = wolves().query("year != 2008").assign(year=range(1996, 2022))
    assert abs(mle(squeezed).log_likelihood - absent.log_likelihood) > 0.01


def test_order_does_not_matter():
    pd.testing.assert_frame_equal(
        mle(wolves().sample(frac=1, random_state=0)).summary(), mle(wolves()).summary()
    )


@pytest.mark.parametrize(
    "counts", [[0, 2, 1, 0, 0, 3, 4, 2, 7, 9], [14, 9, 11, 5, 6, 2, 0, 1, 0, 0]]
)
def test_zero_is_data(counts):
    table = pd.DataFrame({"year": range(2000, 2010), "count": counts})
    fit = pz.fit(pz.PVA(table), seed=1)
    assert fit.diagnose().ok
    assert fit.idata["observed_data"]["count"].values.tolist() == counts
    assert np.isfinite(fit.idata["log_likelihood"]["count"]).all()
    assert np.isfinite(fit.posterior_check().summary()).all(axis=None)
    assert np.isfinite(fit.forecast().summary()).all(axis=None)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (wolves().rename(columns={"count": "n"}), {}, "count.*year.*n.*count="),
        (wolves(count="many"), {}, "count is 'many' in 2008.*must be a number"),
        (wolves(count=-3), {}, "count is -3 in 2008.*leave the cell empty"),
        (wolves(count=2.5), {}, "count is 2.5 in 2008.*lognormal"),
        (wolves(count=0), {"observation": "lognormal"}, "0 in 2008.*'negbin' and 'poisson'"),
        (wolves(year=2007), {}, "year is 2007.*twice"),
        (wolves(year=20088), {}, "20088.*Correct the year"),
        (wolves()[:2], {}, "count has a value in only 2 years.*at least 4"),
        (wolves().assign(count=0), {}, "zero in every year"),
        (wolves(harvest=None), {"harvest": "harvest"}, "harvest is missing in 2008.*write 0"),
        (wolves(harvest=-1), {"harvest": "harvest"}, "harvest is -1 in 2008"),
        (wolves().query("year != 2008"), {"harvest": "harvest"}, "no row for 2008.*harvest"),
        (
            wolves(estimate=None),
            {"se": "estimate", "observation": "lognormal"},
            "estimate is missing in 2008",
        ),
        (wolves(estimate=None), {"covariates": "~ estimate"}, "estimate"),
    ],
)
def test_bad_tables(table, options, message):
    with pytest.raises(pz.DataError, match=message):
        pz.PVA(table, **options)


def test_an_error_in_a_file_names_its_line(tmp_path):
    wolves(count=-3).to_csv(tmp_path / "counts.csv", index=False)
    with pytest.raises(pz.DataError, match="counts.csv, line 14: count is -3 in 2008"):
        pz.PVA(tmp_path / "counts.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"growth": "logistic"}, "'theta_logistic'"),
        ({"se": "estimate"}, "observation='lognormal'"),
        ({"braking": [2105]}, "lists 2105"),
        ({"braking": range(1996, 2022)}, "not all"),
        ({"braking": 2015}, "lists the braked years"),
        ({"braking": [2015], "growth": "ricker"}, "goes with growth='exponential'"),
        ({"index_factor": 0}, "positive"),
        ({"harvest_timing": "after"}, "needs a harvest"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(pz.ModelError, match=message):
        pz.PVA(wolves(), **options)


def test_simulate_keeps_the_tables_form():
    table = wolves(count=None).iloc[::-1]
    params = {"growth_rate": 1.1, "sigma_process": 0.1, "cv_observation": 0.1}
    simulated = pz.PVA(table).simulate(params, seed=1)
    pd.testing.assert_frame_equal(simulated.drop(columns="count"), table.drop(columns="count"))
    assert simulated["count"].isna().tolist() == table["count"].isna().tolist()
    with pytest.raises(pz.ModelError, match="needs a value for sigma_process"):
        pz.PVA(table).simulate({"growth_rate": 1.1})
    with pytest.raises(pz.ModelError, match="Did you mean 'growth_rate'"):
        pz.PVA(table).simulate(params | {"growthrate": 1})
