"""The specification, and the places where users of similar tools get hurt."""

import re

import numpy as np
import pandas as pd
import pytest
from pyproj import Geod

import popzoo as pz
from popzoo.models.spatial import memory


@pytest.fixture(scope="module")
def table(lab):
    return lab.spec(sites=60, years=6, capacity="~ elev", changes={"mean_log_k": 2}).data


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
    with pytest.warns(pz.FitWarning, match="3 of 360 observations lack elev"):
        assert coarse(holes, capacity="~ elev").observed().sizes["row"] == 357


def test_longitude_and_latitude(table, lab):
    degrees = table.assign(x=179.5 + table["x"] / 78, y=-45 + table["y"] / 111)
    with pytest.warns(pz.FitWarning, match="lonlat=True"):
        pz.SpatialGompertz(degrees)
    assert pz.SpatialGompertz(degrees, lonlat=False).grid.x[0] > 170
    degrees["x"] = (degrees["x"] + 180) % 360 - 180  # across the date line
    grid = pz.Grid.around(degrees, step=34, lonlat=True)
    spec = pz.SpatialGompertz(degrees, lonlat=True, grid=grid)
    points, ends = spec._survey.points, degrees[["x", "y"]].to_numpy()
    geodesic = Geod(ellps="WGS84").inv(*ends[:-6].T, *ends[6:].T)[2] / 1000
    np.testing.assert_allclose(np.hypot(*(points[:-6] - points[6:]).T), geodesic, rtol=1e-4)
    fit = lab.fit(spec, "map")
    assert z_score(fit.trend((179.6, 180.6, -44.9, -44.2)), fit.trend()) < 3
    maps = fit.maps(cells=6)
    assert maps["latitude"].min() > -45.1 and maps["latitude"].max() < -44
    with pytest.raises(pz.DataError, match="longitude"):
        pz.SpatialGompertz(table, lonlat=True)


def z_score(a, b):
    return abs(a["estimate"]["realised"] - b["estimate"]["realised"]) / a["sd"]["realised"]


def test_the_default_grid_has_a_buffer(table):
    grid = pz.SpatialGompertz(table).grid
    assert grid == pz.Grid.around(table)
    extent = np.ptp(table[["x", "y"]], axis=0).max()
    assert table["x"].min() - grid.x[0] >= extent - 1e-9 <= grid.y[-1] - table["y"].max()
    assert 200 < np.prod(grid.shape) < 500
    assert pz.Grid.around(table.assign(y=5.0), buffer=0).shape[1] == 2  # a transect


def test_a_grid_too_large_for_memory_is_refused_with_a_step_that_fits(table, monkeypatch):
    monkeypatch.setattr(memory, "bytes_available", lambda: 8 * 2**30)
    with pytest.raises(pz.ModelError, match=r"about [\d,]+ GB.* 8 GB") as raised:
        pz.SpatialGompertz(table, grid=pz.Grid.around(table, step=0.02))
    step = float(re.search(r"step=([\d.]+)\)", str(raised.value))[1])
    assert pz.SpatialGompertz(table, grid=pz.Grid.around(table, step=step)).grid.shape[0] > 100


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"grid": pz.Grid([0, 50], [0, 100])}, "outside the Grid"),
        ({"count": -1}, {}, "cannot be negative"),
        ({"count": 1.5}, {}, "whole number"),
        ({"count": np.nan}, {}, "No row has count"),
        ({}, {"family": "bernoulli"}, "Reduce counts to presences"),
        ({"hours": 0}, {"effort": "hours"}, "Effort must be positive"),
        ({"day": 400}, {"season": "huisman"}, "from 1 to 366"),
        ({"day": 100}, {"season": "huisman"}, "6 different days"),
        ({"site": "one"}, {"nugget": True}, "somewhere else"),
        ({"year": 2000}, {}, "three years"),
        ({"x": 1, "y": 1}, {}, "same place"),
        ({}, {"response": "birds"}, "response="),
    ],
)
def test_bad_data_are_refused(table, change, options, message):
    with pytest.raises(pz.DataError, match=message):
        pz.SpatialGompertz(table.assign(**change), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomial"}, "bernoulli"),
        ({"grid": 10}, "pz.Grid"),
        ({"capacity": "~ elev + I(2 * elev)"}, "elev"),
        ({"capacity": "~ elev", "detection": "~ elev"}, r"capacity\[elev\], detection\[elev\]"),
        ({"slope": "~ C(stratum, levels=['forest', 'open', 'marsh'])"}, "marsh"),
        ({"slope": "~ 0 + stratum"}, "mean_trend"),
        ({"priors": {"sigma": pz.Prior("HalfNormal", sigma=1)}}, "sigma_u"),
        ({"priors": {"rho": pz.Prior("Normal", mu=0, sigma=1)}}, "between 0 and 1"),
        ({"priors": {"phi": pz.Prior("Normal", mu=[0, 1], sigma=1)}}, "one number"),
    ],
)
def test_bad_options_are_refused(table, options, message):
    with pytest.raises(pz.ModelError, match=message):
        pz.SpatialGompertz(table, **options)


@pytest.mark.parametrize("nodes", [[1], [0, 2, 1], [0, np.nan], "wide", [[0, 1]]])
def test_bad_grids_are_refused(nodes):
    with pytest.raises(pz.ModelError, match="grid's x"):
        pz.Grid(x=nodes, y=[0, 1])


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
