import pytest

import popzoo as pz


@pytest.fixture(scope="session")
def published(reference):
    return reference("published")


@pytest.fixture(scope="session")
def forest():
    return pz.transitions(pz.data.load("forest"), bounds=range(10, 70, 10), area=0.5)


@pytest.fixture(scope="session")
def linear(forest):
    with pytest.warns(pz.FitWarning, match="vary more than the model allows"):
        return pz.fit(pz.Usher(forest), "mle", seed=1)


@pytest.fixture(scope="session")
def ricker(forest):
    return pz.fit(pz.Usher(forest, density="ricker", rates="polynomial"), "mle", seed=1)


@pytest.fixture(scope="session")
def paracou_plot(shared):
    return pz.transitions(
        shared("data/trees/paracou.csv"),
        tree="idTree",
        year="CensusYear",
        size="Circ",
        alive="CodeAlive",
        plot="Plot",
        bounds=[10, 20, 30, 40, 50, 60],
        measure="circumference",
        years=[1993, 2003],
        where={"Plot": 1},
    )
