"""The specification, and the places where users of similar tools get hurt."""

import numpy as np
import pandas as pd
import pytest
from pyproj import Geod

import popzoo as pz


def coarse(table, unit=1, **options):
    grid = pz.Grid.around(table, step=34 * unit)
    return pz.SpatialGompertz(table, grid=grid, **options)


@pytest.fixture(scope="module")
def fit(table, lab):
    return lab.fit(coarse(table, capacity="~ elev"), "map")


def test_metres_or_kilometres_give_the_same_trend(table, fit, lab):
    metres = table.assign(x=1000 * table["x"] + 6e5, y=1000 * table["y"] + 6e6)
    other = lab.fit(coarse(metres, 1000, capacity="~ elev"), "map")
    np.testing.assert_allclose(other.trend(), fit.trend(), rtol=1e-3)
    ranges = [one.summary().loc["range"] for one in (fit, other)]
    np.testing.assert_allclose(ranges[1], 1000 * ranges[0], rtol=1e-3)
    default, scaled = pz.SpatialGompertz(table).grid, pz.SpatialGompertz(metres).grid
    np.testing.assert_allclose(scaled.x, 1000 * default.x + 6e5)


def test_rows_in_another_order_give_the_same_fit(table, fit, lab):
    shuffled = table.sample(frac=1, random_state=0)
    other = lab.fit(coarse(shuffled, capacity="~ elev"), "map")
    np.testing.assert_allclose(other.summary(), fit.summary(), rtol=1e-4)
    assert other.residuals().index.equals(shuffled.index)
    assert other.spec.observed()["response"].values.tolist() == shuffled["count"].tolist()


def test_a_covariate_in_any_unit_gives_the_same_fit(table, fit, lab):
    other = lab.fit(coarse(table.assign(elev=2015 + table["elev"] / 100), capacity="~ elev"), "map")
    np.testing.assert_allclose(other.index(), fit.index(), rtol=1e-3)
    slopes = [one.summary().loc["capacity[elev]"] for one in (fit, other)]
    np.testing.assert_allclose(slopes[1], 100 * slopes[0], rtol=1e-3)
    raw, scaled = (lab.fit(coarse(table, capacity=f), "mle") for f in ("~ elev", "~ scale(elev)"))
    assert raw.log_likelihood == pytest.approx(scaled.log_likelihood, abs=1e-5)


def test_a_missing_year_is_the_same_as_a_row_or_as_empty_cells(table, lab):
    gap = table["year"] == 2012
    absent, empty = coarse(table[~gap]), coarse(table.assign(count=table["count"].mask(gap)))
    params = lab.truth(absent)
    assert absent.log_likelihood(params) == empty.log_likelihood(params)
    closed = coarse(table[~gap].assign(year=lambda t: t["year"] - (t["year"] > 2012)))
    assert abs(closed.log_likelihood(params) - absent.log_likelihood(params)) > 0.01


def test_missing_covariates(table, lab):
    holes = table.assign(elev=table["elev"].mask(table.index < 3))
    params = lab.truth(coarse(table))
    assert coarse(holes).log_likelihood(params) == coarse(table).log_likelihood(params)
    spec = coarse(holes, capacity="~ elev")
    assert spec.observed().sizes["row"] == 357
    assert "3 of 360 observations lack elev" in repr(spec)


@pytest.mark.filterwarnings("ignore:This answer comes from")  # the grid is coarse on purpose
def test_longitude_and_latitude(table, lab):
    degrees = table.assign(x=179.5 + table["x"] / 78, y=-45 + table["y"] / 111)
    with pytest.raises(pz.DataError, match="lonlat=True"):
        pz.SpatialGompertz(degrees)
    assert pz.SpatialGompertz(degrees, lonlat=False).grid.x[0] > 170
    degrees["x"] = (degrees["x"] + 180) % 360 - 180  # across the date line
    grid = pz.Grid.around(degrees, step=34, lonlat=True)
    spec = pz.SpatialGompertz(degrees, lonlat=True, grid=grid)
    points, ends = spec._record.survey.points, degrees[["x", "y"]].to_numpy()
    geodesic = Geod(ellps="WGS84").inv(*ends[:-6].T, *ends[6:].T)[2] / 1000
    np.testing.assert_allclose(np.hypot(*(points[:-6] - points[6:]).T), geodesic, rtol=1e-4)
    fit = lab.fit(spec, "map")
    assert z_score(fit.trend((179.6, 180.6, -44.9, -44.2)), fit.trend()) < 3
    across = fit.index((179.6, -179.4, -44.9, -44.2))
    np.testing.assert_allclose(across, fit.index((179.6, 180.6, -44.9, -44.2)))
    maps = fit.maps(cells=6)
    assert maps["latitude"].min() > -45.1 and maps["latitude"].max() < -44
    with pytest.raises(pz.DataError, match="longitude"):
        pz.SpatialGompertz(table, lonlat=True)


def z_score(a, b):
    return abs(a["estimate"]["realised"] - b["estimate"]["realised"]) / a["sd"]["realised"]


def test_parameters_by_any_of_their_names(fit, lab):
    spec, estimates = fit.spec, fit.summary()["estimate"]
    plain = estimates.drop(["range", "capacity[elev]"]).to_dict()
    expected = spec.log_likelihood(plain | {"capacity": [estimates["capacity[elev]"]]})
    assert spec.log_likelihood(estimates) == expected
    assert spec.log_likelihood(estimates.drop("kappa")) == pytest.approx(expected)
    for bad, message in [
        ({"rho": 2}, "between"),
        ({"sigmau": 1}, "sigma_u"),
        ({"capacity": [1, 2]}, "elev"),
    ]:
        with pytest.raises(pz.ModelError, match=message):
            spec.log_likelihood(lab.truth(spec) | bad)
    with pytest.raises(pz.ModelError, match="lacks capacity"):
        spec.log_likelihood(plain)
    with pytest.warns(pz.FitWarning, match="no theta1"):
        spec.simulate(lab.truth(spec, theta1=1))


def test_dates_stand_for_days(table, lab):
    dates = pd.to_datetime((1000 * table["year"] + table["day"]).astype(str), format="%Y%j")
    by_day, by_date = (
        coarse(table, season="huisman"),
        coarse(table.assign(day=dates), season="huisman"),
    )
    assert by_day.log_likelihood(lab.truth(by_day)) == by_date.log_likelihood(lab.truth(by_day))


def test_a_species_never_seen_is_a_failure(table, lab):
    fit = lab.fit(coarse(table.assign(count=0)), "map")
    assert "no_signal" in [finding.check for finding in fit.diagnose() if finding.failure]


def test_printing_shows_every_prior(fit):
    assert all(f"{name} ~" in repr(fit.spec) for name in fit.spec.priors)
