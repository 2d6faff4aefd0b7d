import numpy as np
import pandas as pd
import pytest
import xarray as xr

import popzoo as pz
from popzoo.inference import running
from popzoo.inference.summary import flatten
from tests.models.paths import assert_same_density, general
from tests.models.usher.options import FORMS, LINEAR, small_table


@pytest.fixture(scope="module")
def ragged(forest):
    """The forest with one class of one plot emptied."""
    table = forest.copy()
    table.loc[3, ["stay", "up", "die"]] = 0
    return table


@pytest.mark.parametrize("options", LINEAR + FORMS)
def test_both_paths_agree(ragged, options):
    table = ragged.assign(interval=4 + ragged["plot"] % 2) if "step" in options else ragged
    spec = pz.Usher(table, variation=None, **options)
    plain = general(spec)
    assert_same_density(spec)
    objective = running.objective_of(spec, priors=False)
    theta = objective.start + np.random.default_rng(1).normal(0, 0.3, objective.size)
    draws = objective.parameters(theta[None])
    xr.testing.assert_equal(plain.observed(), spec.observed())
    xr.testing.assert_allclose(plain.pointwise(draws), spec.pointwise(draws))

    labels, values = flatten(draws[list(spec.parameters)])
    column = pd.Series(values[0], labels)
    for path in (spec, plain):
        assert path.log_likelihood(column) == pytest.approx(objective.value(theta), abs=1e-6)
    given = {name: draws[name].values[0] for name in spec.parameters}
    variables = spec._traits.read_params(given)
    for name in spec.priors:
        np.testing.assert_allclose(variables[name], draws[name][0], rtol=1e-7)


def test_the_sampler_runs_on_the_pooled_model(forest):
    spec = pz.Usher(forest, variation=None)
    (model, settings), (plain, same) = map(running.sampler_of, (spec, general(spec)))
    assert settings == same
    assert (len(model["_fates"].get_value()), len(plain["_fates"].get_value())) == (1, 24)
    point = {v.name: np.full(n, -1.0) for v, n in zip(plain.value_vars, (6, 5, ()), strict=True)}
    ours, theirs = (m.compile_logp(mode="FAST_COMPILE")(point) for m in (model, plain))
    assert ours == pytest.approx(theirs, abs=1e-8)


def test_both_paths_give_the_same_fit():
    spec = pz.Usher(pd.concat([small_table(plot=1), small_table(plot=2, die=[12, 7, 6])]))
    fast, plain = (pz.fit(s, "mle", seed=1) for s in (spec, general(spec)))
    pd.testing.assert_frame_equal(fast.summary(), plain.summary(), rtol=1e-5)
    ours, theirs = (fit.posterior_check(draws=200).replicated for fit in (fast, plain))
    xr.testing.assert_equal(ours.fates.sum("fate"), theirs.fates.sum("fate"))
    for name in ours:
        gap = abs(ours[name].mean("draw") - theirs[name].mean("draw"))
        assert (gap <= 4 * ours[name].std("draw") * np.sqrt(2 / 200)).all()
