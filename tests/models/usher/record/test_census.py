import numpy as np
import pandas as pd
import pytest

import popzoo as pz

BOUNDS = [10, 20, 30]
CODES = {"A": "alive", "D": "dead", "C": "cut", "M": "missing", "P": "unrecruited"}
FATES = ["stay", "up", "die", "cut", "missing", "dropped"]
FIA = {"size": "diameter_in", "unit": "in", "codes": {1: "alive", 2: "dead", 0: "missing"}}


def census(*histories, years=(2000, 2005, 2010)):
    """Build a long table from one string a tree, such as "A12 - D". Nine steady trees join them."""
    steady = [" ".join([f"A{size}"] * len(years)) for size in (15, 25, 35) * 3]
    rows = [
        (tree, year, record[0], float(record[1:] or "nan"))
        for tree, history in enumerate([*histories, *steady])
        for year, record in zip(years, history.split(), strict=False)
        if record != "-"
    ]
    return pd.DataFrame(rows, columns=["tree", "year", "status", "diameter"])


def account(*histories, **options):
    counts = pz.Census(census(*histories), bounds=BOUNDS, codes=CODES, **options).account()["count"]
    counts[["stayed", "start"]] -= 18
    counts[["trees", "followed"]] -= 9
    return counts[counts != 0].drop(["trees", "followed", "start"], errors="ignore").to_dict()


def test_paracou_matches_to_the_tree(paracou_plot, reference):
    case = reference("trees")["cases"]["paracou_plot1"]
    for column in ("start", "stay", "up", "die", "end"):
        assert paracou_plot[column].tolist() == case[column]
    assert paracou_plot.recruits.tolist() == [case["recruits"], 0, 0, 0, 0, 0]
    assert paracou_plot["class"].tolist() == case["class_lower_bounds_cm"]


@pytest.mark.parametrize(
    ("history", "expected"),
    [
        ("A12 A21 A22", {"stayed": 1, "grew": 1}),
        ("A12 D D", {"died": 1}),
        ("A12 - D", {"died": 1}),
        ("A12 M D", {"died": 1}),
        ("A12 A13 C", {"stayed": 1, "cut": 1}),
        ("A12 M -", {"missing": 1}),
        ("P A11 A12", {"stayed": 1, "recruited": 1}),
        ("D A11 A12", {"stayed": 1, "recruited": 1}),
        ("- - A25", {"recruited": 1, "recruited_above": 1}),
        ("A8 A9 A10", {"recruited": 1, "excluded_records": 2}),
        ("A7 A8 A9", {"excluded": 1, "excluded_records": 3}),
        ("D12 D D", {"never_alive": 1}),
        ("A12 A31 A19", {"grew": 1, "stayed": 1, "rectified": 2}),
        ("A10 A9.9 A10.1", {"stayed": 2, "rectified": 1}),
        # Seen alive later, so it was not dead, and it is not recruited again.
        ("A18 - A24", {"grew": 1, "stayed": 1, "interpolated": 1}),
        ("A18 D A24", {"grew": 1, "stayed": 1, "interpolated": 1}),
        ("A18 M A24", {"grew": 1, "stayed": 1, "interpolated": 1}),
        ("D18 A19 A24", {"grew": 1, "stayed": 1}),
    ],
)
def test_every_history_is_accounted_for(history, expected):
    assert account(history) == expected


def test_vanished_trees_die_unless_declared():
    assert account("A12", "A22 A23") == {"died": 2, "stayed": 1, "vanished": 2}
    assert account("A12", vanished="dropped") == {"missing": 1, "vanished": 1}


def test_a_tree_without_a_size_survives_but_needs_one_to_enter():
    assert account("A12 A13 A") == {"stayed": 1, "unmeasured": 1}
    assert account("A A12 A13") == {"stayed": 1, "measured_late": 1}


def test_a_later_census_saves_a_tree_even_when_it_is_not_chosen():
    table = pz.transitions(census("A12 - A14"), bounds=BOUNDS, codes=CODES, years=[2000, 2005])
    assert (table.die.sum(), table.stay.sum()) == (0, 10)


def test_counts_agree_with_a_loop_over_trees():
    forest = pz.data.load("forest").sample(frac=1, random_state=1)
    bounds = [12, 15, 20, 30, 45]
    table = pz.transitions(forest, bounds=bounds).set_index(["plot", "year", "class"])
    expected = table[["stay", "up", "die", "recruits"]].mul(0).to_dict("index")
    live = forest[forest.status == "alive"]
    for (plot, _), sizes in live.set_index("year").groupby(["plot", "tree"]).diameter:
        entered = False
        for year in (2010, 2015):
            before, after = (
                sum(sizes.get(y, 0) >= b for b in bounds) - 1 for y in (year, year + 5)
            )
            entered = (entered and year in sizes) or before >= 0
            if entered:
                fate = (
                    "die" if year + 5 not in sizes else "up" if after > max(before, 0) else "stay"
                )
                expected[plot, year, bounds[max(before, 0)]][fate] += 1
            elif after >= 0:
                expected[plot, year, bounds[0]]["recruits"] += 1
    assert table[["stay", "up", "die", "recruits"]].to_dict("index") == expected
    assert (table[FATES].sum(axis=1) == table.start).all()
    assert table.xs(2010, level="year").end.tolist() == table.xs(2015, level="year").start.tolist()


def test_two_size_columns_give_the_same_counts():
    forest = pz.data.load("forest").query("year < 2020")
    wide = (
        forest.pivot(index=["plot", "tree"], columns="year", values="diameter")
        .add_prefix("d")
        .reset_index()
    )
    long = pz.transitions(forest, bounds=BOUNDS)
    options = {"size": ("d2010", "d2015"), "bounds": BOUNDS}
    dated = pz.transitions(wide, year=(2010, 2015), vanished="dead", **options)
    pd.testing.assert_frame_equal(dated.drop(columns="vanished"), long.drop(columns="vanished"))
    bare = pz.transitions(wide.drop(columns="tree").assign(alive=wide.d2015.notna()), **options)
    assert bare[FATES].equals(long[FATES])
    assert "censuses in 2010, 2015" in repr(pz.Usher(bare))
    plain = wide.rename(columns={"d2010": "d1", "d2015": "d2"})
    undated = pz.transitions(plain, size=("d1", "d2"), bounds=BOUNDS, vanished="dead")
    assert "one census interval" in repr(pz.Usher(undated))


@pytest.mark.parametrize(
    ("unit", "measure", "factor"),
    [("mm", "diameter", 10), ("in", "diameter", 1 / 2.54), ("cm", "circumference", 1)],
)
def test_units_change_nothing(unit, measure, factor, forest):
    trees = pz.data.load("forest")
    trees["diameter"] *= factor * (np.pi if measure == "circumference" else 1)
    table = pz.transitions(trees, bounds=np.arange(10, 70, 10) * factor, unit=unit, measure=measure)
    assert table[FATES].equals(forest[FATES])
    np.testing.assert_allclose(table.basal_area, forest.basal_area)


def test_a_tree_listed_twice_is_named():
    trees = census("A12 A13 A14").replace({"tree": {0: 4711}})
    with pytest.raises(pz.DataError, match="tree 4711 is listed twice in the census of 2005"):
        pz.transitions(pd.concat([trees, trees.iloc[[1]]]), bounds=BOUNDS, codes=CODES)
    two_plots = pd.concat([trees.assign(plot="a"), trees.assign(plot="b")])
    assert pz.transitions(two_plots, bounds=BOUNDS, codes=CODES).stay.sum() == 40


def test_a_renamed_tree_follows_its_latest_species():
    trees = census("A12 A13 A14", "A22 A23 A24").assign(species="oak")
    trees.loc[[0, 4, 5], "species"] = "ash"
    counts = pz.Census(trees, bounds=BOUNDS, codes=CODES, where={"species": "oak"}).account()[
        "count"
    ]
    assert counts[["filtered_out", "died", "recruited", "stayed"]].tolist() == [1, 0, 0, 20]


def test_areas_come_as_a_number_a_column_or_a_mapping():
    trees = census().assign(plot="a", m2=400)
    for options in ({"area": 0.04}, {"area": "m2", "area_unit": "m2"}, {"area": {"a": 0.04}}):
        assert pz.transitions(trees, bounds=BOUNDS, codes=CODES, **options).hectares[
            0
        ] == pytest.approx(0.04)


def test_mixed_expansion_factors_are_refused():
    trees = census("A6 A7 A8")
    trees["trees_per_acre"] = np.where(trees.diameter < 10, 75, 6)
    with pytest.raises(pz.DataError, match="mix expansion factors.*different areas.*above 8"):
        pz.transitions(trees, bounds=[5, *BOUNDS], codes=CODES)
    assert pz.transitions(trees, bounds=BOUNDS, codes=CODES).hectares[0] == pytest.approx(
        0.404686 / 6, rel=1e-5
    )


def test_rhode_island_goes_from_file_to_forecast(shared, monkeypatch):
    path = shared("data/trees/fia_rhode_island.csv")
    with pytest.raises(pz.DataError, match="mix expansion factors"):
        pz.transitions(path, bounds=range(1, 22, 4), **FIA)
    table = pz.transitions(path, bounds=range(5, 22, 4), **FIA)
    saplings = pd.read_csv(path).query("status == 1 and diameter_in < 5")
    assert table.attrs["account"]["excluded_records"] == len(saplings)
    with pytest.warns(pz.FitWarning, match="vary more"):
        assert not pz.fit(pz.Usher(table), "mle", seed=1).diagnose().ok
    fit = pz.fit(pz.Usher(table), "map", seed=1)
    assert not list(fit.diagnose())
    monkeypatch.setattr("popzoo.inference.methods.wald._DRAWS", 200)
    forecast = fit.forecast(20, per="acre").summary()
    assert forecast.index.tolist() == list(range(2020, 2040))
    assert forecast["median"].between(100, 200).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"codes": None}, "status is .A..*codes="),
        (None, {"codes": {"A": "alife"}}, "Did you mean 'alive'"),
        (None, {"size": "dbh"}, "no column 'dbh'"),
        (None, {"bounds": [20, 10]}, "increasing"),
        (None, {"bounds": [100, 200]}, "No live tree is in the classes"),
        (None, {"years": [2000, 2001]}, "no census in 2001"),
        (None, {"years": [2000]}, "two of the chosen censuses"),
        (None, {"where": {"year": 2000}}, "Use years="),
        (None, {"where": {"tree": 99}}, "No tree has tree = 99"),
        (None, {"estimator": "increment_trimmed", "trim": 0.5}, "trim is"),
        (None, {"area": {2: 1.0}}, "no entry for plot 1"),
        (("diameter", -999), {}, "diameter is -999"),
        (("status", None), {}, "give its status"),
        (("tree", np.nan), {}, "Fill it in"),
    ],
)
def test_bad_input_is_explained(change, options, message):
    trees = census()
    if change:
        trees[change[0]] = trees[change[0]].where(trees.index != 3, change[1])
    with pytest.raises((pz.DataError, pz.ModelError), match=message):
        pz.transitions(trees, **{"bounds": BOUNDS, "codes": CODES} | options)
