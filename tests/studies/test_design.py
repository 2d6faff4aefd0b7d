import numpy as np
import pytest

import popzoo as pz


def visited(notation, years=8, observations=400):
    schedule = pz.SurveyDesign(observations, years, panels=notation).schedule
    return ["".join(".x"[int(n > 0)] for n in row) for row in schedule.to_numpy()]


@pytest.mark.parametrize(
    ("temporary", "permanent", "once"), [(0, 2500, 0), (0.5, 2000, 2000), (1, 0, 10_000)]
)
def test_the_count_studys_designs_spend_500_observations_a_year(temporary, permanent, once):
    table = pz.SurveyDesign(10_000, 20, temporary=temporary, visits=4).table(seed=1)
    visits = table.groupby("site").size()
    assert ((visits == 4).sum(), (visits == 1).sum()) == (permanent, once)
    assert set(table.groupby("year").size()) == {500}
    assert not table.duplicated(["site", "year"]).any()
    assert table["permanent"].sum() == 4 * permanent


@pytest.mark.parametrize("years", [3, 7, 11])
@pytest.mark.parametrize("temporary", [0, 0.01, 0.37, 1])
def test_awkward_budgets_are_never_exceeded(years, temporary):
    table = pz.SurveyDesign(101, years, temporary=temporary, visits=3).table(seed=1)
    assert len(table) == (101 if temporary else 99)
    assert set(table.groupby("site")["year"].nunique()) <= {1, 3}


def test_synchronous_plots_span_the_survey_together():
    design = pz.SurveyDesign(40, 10, revisits="synchronous", first_year=2030)
    assert design.table().groupby("year").size().to_dict() == dict.fromkeys(
        [2030, 2033, 2036, 2039], 10
    )


def test_panel_notation():
    assert visited("1-0") == ["xxxxxxxx"]
    assert visited("[1-2]") == ["x..x..x.", ".x..x..x", "..x..x.."]
    assert visited("(2-2)^2") == ["xx..xx..", ".xx..xx."]
    assert visited("2-n", years=3) == ["x..", "xx.", ".xx", "..x"]
    assert visited("[(1-0), (1-n)]", years=3) == ["xxx", "x..", ".x.", "..x"]
    assert visited("(1-1-2-3)^1") == ["x.xx...x"]


def test_shares_divide_the_budget():
    table = pz.SurveyDesign(1000, 10, panels="[1-0, 1-n]", shares=[0.2, 0.8]).table()
    assert table.groupby("permanent").size().to_dict() == {True: 200, False: 800}


def test_one_plot_in_each_cell():
    design = pz.SurveyDesign(200, 5, temporary=1, extent=(40, 20))
    table = design.table(seed=1)
    assert (np.histogram2d(table["x"], table["y"], (20, 10), [(0, 40), (0, 20)])[0] == 1).all()
    assert table.equals(design.table(seed=1))
    assert not table.equals(design.table(seed=2))


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"temporary": 50}, "from 0 to 1"),
        ({"visits": 11}, "visits must be"),
        ({"revisits": "staggerd"}, "Did you mean 'staggered'"),
        ({"panels": "1-2-3"}, "not in panel notation"),
        ({"panels": "1-40"}, "only 10"),
        ({"panels": "(1-2)^4"}, "at most 3 panels"),
        ({"panels": "1-0", "visits": 3}, "replaces"),
        ({"panels": "[1-0, 1-n]", "shares": [1]}, "2 positive numbers"),
        ({"panels": "[1-0, 1-n]", "shares": [1, 99]}, "at least 1,000"),
        ({"extent": 3}, "width and a height"),
    ],
)
def test_impossible_designs_are_refused(keywords, words):
    with pytest.raises(pz.ModelError, match=words):
        pz.SurveyDesign(100, 10, **keywords)


def test_the_figure_shows_every_plot():
    plan, places = pz.SurveyDesign(100, 10, temporary=0.5).plot().axes
    assert plan.get_xlabel() == "Year"
    assert sum(len(points.get_offsets()) for points in places.collections) == 40
