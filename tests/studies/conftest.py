import pandas as pd
import pytest

import popzoo as pz


def make_study(**changes):
    """A study whose fits take a tenth of a second."""

    def ponds(sites):
        return pd.DataFrame({f"y{visit}": [0, 1] * (sites // 2) for visit in (1, 2, 3)})

    params = {"occupancy": pz.Prior("Uniform", lower=-0.5, upper=0.5), "detection": 0.4}
    keywords = {"designs": {"few": ponds(60), "many": ponds(240)}, "params": params}
    return pz.Study(pz.Occupancy, **keywords | {"null": {"detection[Intercept]": 0}} | changes)


@pytest.fixture(scope="session")
def new_study():
    return make_study


@pytest.fixture(scope="session")
def study():
    return make_study()


@pytest.fixture(scope="session")
def results(study):
    return study.run(5, seed=1, workers=0)
