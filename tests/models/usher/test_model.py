import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import popzoo as pz
from popzoo.inference.running import objective_of
from popzoo.models.usher.terms.rates import are_probabilities
from tests.models.usher.options import FORMS, small_table


def by_hand(table, options, p):
    """The published likelihood, row by row, from the published parameters."""
    i, total = np.arange(1, 7), 0.0
    stems = table.groupby("class").basal_area.sum() / table.groupby("class").start.sum()
    mu, nu = (
        sum(p[f"{n}{k}"] * i**k for k in range(3)) if "mu0" in p else np.resize(p[n], 6)
        for n in ("mu", "nu")
    )
    xi, kappa, beta = (np.resize(p.get(name, 0), 6) for name in ("xi", "kappa", "beta"))
    for _, rows in table.groupby(["plot", "year"]):
        n = rows.start.to_numpy()
        d = n @ stems if "competition" in options else n.sum()
        f = [
            1 / (1 + b * d) if options["density"] == "beverton_holt" else np.exp(-b * d)
            for b in (xi, kappa, beta)
        ]
        stay, up = mu * f[0], nu * f[1] * (i < 6)
        if options["density"] == "logit":
            odds = np.exp(mu) * f[0], np.exp(nu) * f[1] * (i < 6)
            stay, up = (o / (1 + sum(odds)) for o in odds)
        total += (
            rows.stay @ np.log(stay)
            + rows.up[:5] @ np.log(up[:5])
            + rows.die @ np.log(1 - stay - up)
        )
        mean, recruits = (p["alpha"] * f[2]) @ n, rows.recruits.sum()
        share = mean / (mean + n.sum())
        binomial = recruits * np.log(share) + n.sum() * np.log(1 - share)
        total += binomial if "recruits" in options else stats.poisson.logpmf(recruits, mean)
    return total


@pytest.mark.parametrize("options", FORMS)
def test_every_form_is_the_published_likelihood(forest, options):
    spec, rng = pz.Usher(forest, variation=None, **options), np.random.default_rng(1)
    objective = objective_of(spec, priors=False)
    theta = objective.start + rng.normal(0, 0.2, objective.size)
    draws = objective.parameters(theta[None])
    params = {name: draws[name].values[0] for name in spec.parameters}
    assert objective.value(theta) == pytest.approx(by_hand(forest, options, params))
    assert sum(float(v.sum()) for v in spec.pointwise(draws).values()) == pytest.approx(
        objective.value(theta)
    )
    assert spec.simulate(params, seed=1)[["stay", "up", "die"]].sum(axis=1).equals(forest.start)

    wild = objective.model_variables(objective.start + rng.normal(0, 3, (300, objective.size)))
    rates = spec._rates(wild).each(lambda a: a[:, None])
    assert are_probabilities(*rates.at(spec._record.counts.density)).all()


def test_loo_passes_over_empty_classes():
    spec = pz.Usher(small_table(stay=[170, 80, 0], die=[10, 8, 0]), variation=None)
    with pytest.warns(pz.FitWarning, match="No tree was followed"):
        idata = pz.fit(spec, "laplace", seed=1).idata.isel(draw=slice(300), missing_dims="ignore")
    ours = idata["log_likelihood"]["fates"].values
    pm.compute_log_likelihood(
        idata, model=spec.build(), progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    np.testing.assert_allclose(idata["log_likelihood"]["fates"], ours)
    with pytest.warns(UserWarning, match="Pareto"):  # each class is all that its rates rest on
        assert az.loo(idata, var_name="fates").n_data_points == 2
