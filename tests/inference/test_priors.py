import numpy as np
import pytest
from scipy import stats

import popzoo as pz


def wolves(priors):
    return pz.PVA(pz.data.load("wolves"), priors=priors)


def test_a_misspelt_name_lists_the_valid_ones():
    with pytest.raises(
        pz.ModelError, match="'growth_rate', 'sigma_process'.*Did you mean 'growth_rate'"
    ):
        wolves({"growthrate": pz.Prior("LogNormal", mu=0, sigma=1)})
    with pytest.raises(pz.ModelError, match="'default', 'published'"):
        wolves("publish")
    with pytest.raises(pz.ModelError, match="Did you mean 'Normal'"):
        pz.Prior("Normale", mu=0)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (pz.Prior("Normal", mu=0, sigma=1), "outside that support.*HalfNormal.*growth_rate"),
        (pz.Prior("Uniform", lower=-1, upper=1), "50.0% of its weight"),
        (pz.Prior("HalfNormal", sd=1), "'sigma'"),
        (pz.Prior("HalfNormal", sigma=-1), "not a distribution"),
        (pz.Prior("Uniform", lower=2, upper=1), "not a distribution"),
        (pz.Prior("Gamma", alpha=2), "not a distribution"),
        (pz.Prior("HalfNormal", sigma=[1, 2]), "one number"),
        (0.5, "must be a pz.Prior"),
    ],
)
def test_impossible_priors(prior, message):
    with pytest.raises(pz.ModelError, match=message):
        wolves({"sigma_process": prior})


def test_one_prior_of_a_preset_changes_and_is_used():
    sharp = pz.Prior("Normal", mu=1.02, sigma=0.001)
    spec = wolves(wolves("published").priors | {"growth_rate": sharp})
    assert spec.priors["sigma_process"] == pz.Prior("Uniform", lower=0, upper=10)
    assert all(f"{name} ~ {prior}" in repr(spec) for name, prior in spec.priors.items())
    assert pz.fit(spec, "map").summary().loc["growth_rate", "estimate"] == pytest.approx(
        1.02, abs=0.001
    )


def test_mle_ignores_even_a_priors_bounds():
    narrow = wolves({"growth_rate": pz.Prior("Uniform", lower=0.9, upper=1.0)})
    assert pz.fit(narrow, "mle").log_likelihood == pz.fit(wolves("default"), "mle").log_likelihood


def test_a_specification_is_frozen():
    table = pz.data.load("wolves")
    spec = pz.PVA(table)
    table.loc[0, "count"] = 999
    spec.priors.clear()
    assert spec.data.loc[0, "count"] == 17
    assert spec.priors
    for name in ("parameters", "priors", "data", "growth"):
        with pytest.raises(AttributeError):
            setattr(spec, name, None)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (pz.Prior("Normal", mu=[0, 1], sigma=2), stats.norm([0, 1], 2)),
        (pz.Prior("LogNormal", mu=1, sigma=0.5), stats.lognorm(0.5, scale=np.e)),
        (pz.Prior("Uniform", lower=0.5, upper=3), stats.uniform(0.5, 2.5)),
        (pz.Prior("Gamma", alpha=2.5, beta=4), stats.gamma(2.5, scale=0.25)),
        (pz.Prior("Gamma", mu=0.5, sigma=0.25), stats.gamma(4, scale=0.125)),
    ],
)
def test_densities_are_scipys_with_pymc_or_without(prior, law):
    x = np.array([[-1, 0], [0.7, 2], [3, 9]])
    np.testing.assert_allclose(prior._function("logp", 2)(x), law.logpdf(x), atol=1e-12)
    np.testing.assert_allclose(prior._function("logcdf", 2)(x), law.logcdf(x), atol=1e-12)
