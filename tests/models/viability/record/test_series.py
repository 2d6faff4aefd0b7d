"""Tables as they come, and the errors for those that cannot be used."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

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
        (wolves(count=0), {"observation": "lognormal", "accept": "zeros"}, "0 in 2008.*'negbin'"),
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
        ({"se": "estimate", "observation": "negbin"}, "observation='lognormal'"),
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


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([4, 0, 7, 9, 3], "negbin"),
        ([4.1, 1, 7.5, 9.2, 3], "lognormal"),
        ([4.1, 0, 7.5, 9.2, 3], "censored"),
    ],
)
def test_the_observation_model_follows_the_data(counts, expected):
    spec = pz.PVA(pd.DataFrame({"year": range(2000, 2005), "count": counts}))
    assert spec.options["observation"] == expected


def test_a_zero_of_an_index_is_less_than_its_smallest_value():
    table = pd.DataFrame({"year": range(2000, 2005), "count": [2.4, 0, 1.1, 0.3, 0]})
    params = {"growth_rate": 0.7, "sigma_process": 0, "cv_observation": 0.5}
    law = stats.lognorm(np.sqrt(np.log1p(0.25)), scale=2.4 * 0.7 ** np.arange(5))
    expected = np.where(table["count"] > 0, law.logpdf(table["count"]), law.logcdf(0.3)).sum()
    ours = pz.PVA(table).log_likelihood(params | {"sigma_process": 1e-4})
    assert ours == pytest.approx(expected, abs=1e-4)


def test_coefficients_of_variation():
    table = wolves().assign(count=lambda t: 100 * t["estimate"], error=0.25, percent=25)
    table["se"], params = 0.25 * table["count"], {"growth_rate": 1.1, "sigma_process": 0.1}
    by_cv, by_se = pz.PVA(table, cv="error"), pz.PVA(table, se="se")
    assert by_cv.log_likelihood(params) == pytest.approx(by_se.log_likelihood(params))
    assert (by_cv.simulate(params, seed=1)["error"] == 0.25).all()
    with pytest.raises(pz.DataError, match="cv='error'"):
        pz.PVA(table, se="error")
    with pytest.raises(pz.DataError, match="percentages"):
        pz.PVA(table, cv="percent")
