import numpy as np
import pandas as pd
import pytest

import popzoo as pz


@pytest.fixture(scope="module")
def survey():
    ponds = pz.data.load("ponds")
    groups = {"frog": ponds, "newt": ponds.assign(y1=7), "toad": ponds.iloc[4:]}
    return pd.concat([t.assign(species=s, region=1) for s, t in groups.items()], ignore_index=True)


def test_each_group_is_fitted_as_it_would_be_alone(survey, tmp_path):
    with pytest.warns(pz.FitWarning, match="Of 3 fits, 1 raised an error"):
        table = pz.fit_groups(
            pz.Occupancy, survey, by=["Species", "region"], method="mle", workers=0, folder=tmp_path
        )
    assert table["species"].tolist() == ["frog", "frog", "newt", "toad", "toad"]
    assert table["status"].tolist() == ["ok", "ok", "error", "ok", "ok"]
    assert table["diagnosis"][2].startswith("DataError")
    assert table["region"].dtype == int
    alone = pz.fit(pz.Occupancy(survey[survey["species"] == "toad"]), "mle").summary()
    np.testing.assert_allclose(table[alone.columns][3:], alone, rtol=1e-6)
    pd.testing.assert_frame_equal(pz.open_study(tmp_path), table)

    arguments = {"by": ["species", "region"], "method": "mle", "workers": 0, "folder": tmp_path}
    with pytest.raises(pz.ModelError, match="another study: they differ in data"):
        pz.fit_groups(pz.Occupancy, survey[:-1], **arguments)
    with pytest.raises(pz.ModelError, match="another study: they differ in model"):
        pz.fit_groups(lambda rows: pz.Occupancy(rows, detection="~ visit"), survey, **arguments)


def test_a_groups_draws_do_not_depend_on_the_others(survey):
    def run(species):
        rows = survey[survey["species"].isin(species)]
        table = pz.fit_groups(
            pz.Occupancy, rows, "species", "laplace", draws=100, seed=1, workers=0
        )
        return table.query("species == 'toad'")["estimate"].tolist()

    assert run(["frog", "toad"]) == run(["toad"])


def test_other_answers_than_the_summary(survey):
    table = pz.fit_groups(
        pz.Occupancy,
        survey[survey["species"] == "frog"],
        "species",
        "mle",
        workers=0,
        summarise=lambda fit: pd.Series({"aic": fit.aic}),
    )
    assert table["parameter"].item() == "aic"
    assert table["estimate"].item() == pytest.approx(
        pz.fit(pz.Occupancy(pz.data.load("ponds")), "mle").aic
    )


def test_bad_requests(survey):
    with pytest.raises(pz.DataError, match="Every row needs a group"):
        pz.fit_groups(pz.Occupancy, survey.replace({"newt": None}), "species")
    with pytest.raises(pz.DataError, match="taxon"):
        pz.fit_groups(pz.Occupancy, survey, "taxon")
    with pytest.raises(pz.ModelError, match="must return a specification"):
        pz.fit_groups(len, survey, "species")
    with pytest.raises(pz.ModelError, match="A setting of the fits cannot be 'worker'"):
        pz.fit_groups(pz.Occupancy, survey, "species", worker=2)
