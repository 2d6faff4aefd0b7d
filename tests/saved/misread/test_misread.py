"""A format 1 fit whose table was misread opens as it was fitted, and says so."""

import json
import warnings
from pathlib import Path

import pandas as pd
import pytest

import popzoo as pz

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "answers.json").read_text())


def opened(path, **keywords):
    with pytest.warns(pz.FitWarning, match="read differently today"):
        return pz.load(path, **keywords)


def assert_as_fitted(fit, name):
    expected = dict(ANSWERS[name])
    value = expected.pop("log_likelihood")
    with warnings.catch_warnings(action="ignore"):
        summary = fit.summary()
    pd.testing.assert_frame_equal(summary, pd.DataFrame(expected), check_names=False, rtol=1e-5)
    if name != "century":  # whose likelihood is worked out at length
        assert fit.spec.log_likelihood(summary["estimate"]) == pytest.approx(value)


@pytest.mark.parametrize("name", ["months", "chosen-visits", "own-season", "century"])
def test_it_opens_as_fitted_and_again_once_saved(name, tmp_path):
    fit = opened(HERE / f"{name}.nc")
    assert_as_fitted(fit, name)
    fit.save(tmp_path / "again.nc")
    again = opened(tmp_path / "again.nc")
    assert_as_fitted(again, name)
    assert [finding.check for finding in again.diagnose()].count("released_reading") == 1


def test_a_refit_keeps_the_reading():
    old = opened(HERE / "months.nc").spec
    refit = pz.fit(old.replace(priors=old.priors), "mle", progress=False)
    assert refit.log_likelihood == pytest.approx(ANSWERS["months"]["log_likelihood"])


def test_a_specification_made_today_does_not_change_the_fit():
    table = opened(HERE / "chosen-visits.nc").spec.data.filter(regex=r"\d$").iloc[::3]
    spec = pz.Occupancy(table, y=["y2", "y3", "y4"], detection="~ wind")
    assert_as_fitted(opened(HERE / "chosen-visits.nc", spec=spec), "chosen-visits")


def test_a_table_that_was_read_right_draws_no_word():
    with warnings.catch_warnings(action="error"):
        fit = pz.load(HERE / "winters.nc")
    assert_as_fitted(fit, "winters")
    assert list(fit.forecast(until=2020).summary().index) == [2019, 2020]
    # New tables are read as they are today.
    skipping = fit.spec.replace(fit.spec.data.query("t != 2"))
    assert skipping.observed().sizes["season"] == 4


def test_a_subclass_may_have_a_keyword_that_the_file_predates():
    class Later(pz.DynamicOccupancy):
        def __init__(self, data, *, extra=0, **keywords):
            super().__init__(data, **keywords)
            self._options["extra"] = extra

    Later.__name__ = "DynamicOccupancy"
    table = pz.load(HERE / "winters.nc").spec.data
    assert_as_fitted(pz.load(HERE / "winters.nc", spec=Later(table)), "winters")
    with pytest.raises(pz.ModelError, match="differ in .*options"):
        pz.load(HERE / "winters.nc", spec=Later(table, removal=True))
