"""An untidy census gives the tidy one's counts, or is refused with the cause."""

import numpy as np
import pandas as pd
import pytest

import popzoo as pz
from tests.models.usher.stands import grow_stand

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BOUNDS = [10, 20, 30]
COUNTS = ["stay", "up", "die", "recruits"]


@pytest.fixture(scope="module")
def trees():
    """Three plots, whose dead trees keep their last size."""
    table = pz.data.load("forest").query("plot > 9").reset_index(drop=True)
    return table.assign(diameter=table.groupby("tree").diameter.ffill())


@pytest.fixture(scope="module")
def wide(trees):
    alive = trees.query("status == 'alive' and year < 2020")
    table = alive.pivot(index=["plot", "tree"], columns="year", values="diameter").add_prefix("d")
    return table.reset_index().drop(columns="tree").rename_axis(columns=None)


def counts(table, **options):
    size = {"size": ("d2010", "d2015")} if "d2010" in getattr(table, "columns", ()) else {}
    return pz.transitions(table, bounds=BOUNDS, **size | options)[COUNTS].to_numpy().tolist()


@pytest.mark.parametrize(
    ("column", "alive", "dead"),
    [
        ("dead", 0, 1),
        ("Died", "no", "yes"),
        ("IsLive", True, False),
        ("mortality", None, "x"),
        ("fate", "survived", "died"),
        ("condition", "leaning", "Dead"),
        ("remarks", "dead top", "dead"),
        ("status", "Live", "standing dead"),
    ],
)
def test_deaths_are_read_under_any_name(trees, column, alive, dead):
    marks = trees.status.map({"alive": alive, "dead": dead})
    table = trees.drop(columns="status").assign(**{column: marks})
    assert counts(table) == counts(trees)
    if column in ("dead", "mortality", "fate"):
        assert counts(table, alive=column) == counts(trees)


def test_a_mark_on_the_trees_that_will_die_moves_no_death(trees):
    doomed = (trees.status == "dead").groupby(trees.tree).transform("any")
    table = trees.assign(died=doomed * 1).query("status == 'alive'").drop(columns="status")
    assert counts(table) == counts(trees)


def test_a_column_of_deaths_in_a_full_grid_or_a_wide_table(trees):
    table = trees.assign(dead=(trees.status == "dead") * 1).drop(columns="status")
    spread = table.pivot(index=["plot", "tree"], columns="year", values=["diameter", "dead"])
    spread["dead"] = spread["dead"].fillna(0)
    assert counts(spread.stack().reset_index()) == counts(trees)
    spread.columns = [f"{name}_{year}" for name, year in spread.columns]
    assert counts(spread.reset_index(), size=list(spread.columns[:3])) == counts(trees)


def test_names_are_one_unless_they_were_measured_at_once(trees):
    named = trees.assign(
        plot="Plot " + trees["plot"].astype(str), tree="T" + trees.tree.astype(str)
    )
    late, odd = named.year == 2020, named.index % 7 == 0
    for column, rows in (("plot", late), ("plot", odd), ("tree", late), ("species", odd)):
        table = named.assign(**{column: named[column].mask(rows, named[column].str.swapcase())})
        for where in (None, {"species": "kapok"}):
            assert counts(table, where=where) == counts(trees, where=where), column
    two = trees.assign(plot=trees["plot"].map({10: "A", 11: "a", 12: "b"}))
    assert counts(two) == counts(trees)
    assert counts(two, where={"plot": "a"}) == counts(trees.query("plot == 11"))
    tags = trees.assign(tree=np.where(trees.tree % 2, "t", "T") + (trees.tree // 2).astype(str))
    assert counts(tags) == counts(trees)
    codes = trees.assign(species=trees.species.replace("rosewood", "KAPOK"))
    with pytest.raises(pz.DataError, match="list both"):
        counts(codes, where={"species": "kapok"})
    kapok = {"where": {"species": "kapok"}}
    assert counts(codes, accept="names", **kapok) == counts(trees, **kapok)


def test_tags_that_are_numbers_in_one_file_and_text_in_the_next(trees):
    first, second = (trees.query(f"year == {year}") for year in (2010, 2015))
    assert counts([first, second.astype({"tree": str})]) == counts([first, second])


def test_subtotals_are_left_out(trees):
    sums = trees.groupby(["plot", "year"], as_index=False).diameter.sum().assign(tree="Subtotal")
    assert counts(pd.concat([trees, sums]).sort_values(["plot", "year"])) == counts(trees)
    table = pz.transitions(trees, bounds=BOUNDS)[["plot", "year", "class", *COUNTS]]
    clean = pz.Usher(table).observed()
    for label, by in (("class", ["plot", "year"]), ("plot", ["year", "class"])):
        totals = table.groupby(by, as_index=False)[COUNTS].sum()
        spec = pz.Usher(pd.concat([totals.assign(**{label: "Total"}), table]))
        np.testing.assert_array_equal(spec.observed()["fates"], clean["fates"])
        assert "total" in repr(spec)
    with pytest.raises(pz.DataError, match="plot 99 is the sum"):
        pz.Usher(pd.concat([table, totals.assign(plot=99)]))


def test_frequencies_count_that_many_trees(wide):
    rounded = wide.round()
    assert counts(rounded.value_counts(dropna=False).reset_index(name="n")) == counts(rounded)
    assert counts(wide.assign(n=range(1, len(wide) + 1))) == counts(wide)


def test_a_plot_that_returns_to_the_sample_under_new_tags_has_no_recruits(trees):
    own, table = trees["plot"] == 10, trees.copy()
    table.loc[own & (trees.year == 2015), ["status", "diameter"]] = "missing", np.nan
    table.loc[own & (trees.year == 2020), "tree"] += 9000
    made, whole = (pz.transitions(t, bounds=BOUNDS).query("plot == 10") for t in (table, trees))
    assert made.recruits.sum() == 0
    assert made.end.tolist()[3:] == whole.end.tolist()[3:]


def changed(trees, rows, value):
    return trees.assign(diameter=trees.diameter.mask(rows, value))


LAST = "year == 2020"
SLIPS = {
    "code": (lambda t: changed(t, t.index == 40, 999), "row 40: diameter is 999"),
    "size": (lambda t: changed(t, t.tree == t.tree[40], 5005), "is 5005 cm"),
    "size, a decimal": (lambda t: changed(t, t.index == 1, t.diameter * 10), "row 1: .* faster"),
    "size, a threshold": (lambda t: t.query("year > 2010 or diameter >= 14"), "bounds= at 14"),
    "units, up": (lambda t: changed(t, t.eval(LAST), t.diameter * np.pi), "3.3 times"),
    "units, down": (lambda t: changed(t, t.eval(LAST), t.diameter / 2.54), "0.4. times"),
    "units, one plot": (lambda t: changed(t, t["plot"] == 11, t.diameter * 10), "over 1.5 m"),
    "units, girths": (lambda t: changed(t, t.year > 0, t.diameter * np.pi), "first class"),
    "copies": (lambda t: pd.concat([t, t.query(LAST).assign(year=2025)]), "copied"),
    "status": (lambda t: t.assign(status=(t.status == "dead") * 1), "grow on"),
    "status, letters": (lambda t: t.assign(fate=t.pop("status").str[0]), "fate seems"),
    "status, unvisited": (lambda t: t.query("year < 2020 or tree % 2 == 0"), "not seen again"),
    "rows": (lambda t: t.assign(tree=t.tree + 9000 * t.eval(LAST)), "tags changed"),
    "time": (lambda t: t.assign(year=t.year + t.tree % 2), "skips the next"),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_refused_unless_it_is_accepted(trees, slip):
    (change, cause), name = SLIPS[slip], slip.partition(",")[0]
    table = change(trees.copy())
    with pytest.raises(pz.DataError, match=f'{cause}.*accept="{name}"'):
        counts(table)
    accepted = pz.transitions(table, bounds=BOUNDS, accept=[name, "size", "status", "rows"])
    assert name in pz.Usher(accepted, step=5).options["accept"]


def test_rows_pasted_twice_without_tags(wide):
    for table in (pd.concat([wide, wide[100:130]]), wide.loc[wide.index.repeat(2)]):
        with pytest.raises(pz.DataError, match="pasted twice"):
            counts(table)


def test_saplings_may_all_double():
    rng = np.random.default_rng(1)
    before = rng.uniform(1, 3, 200)
    table = pd.DataFrame({"d2010": before, "d2015": before + rng.gamma(20, 0.25, 200)})
    assert pz.transitions(table, size=list(table), bounds=[1, 5, 10]).start.sum() == 200


def test_an_even_aged_stand_may_have_recruits():
    census, _ = grow_stand(3, plots=6, trees=500, censuses=2, even_aged=True, spread=0)
    assert pz.transitions(census, bounds=[10, 16]).recruits.sum() > 100


def test_a_count_of_999_is_a_code_only_where_it_stands_apart(trees):
    table = pz.transitions(trees, bounds=BOUNDS)
    for column in COUNTS:
        with pytest.raises(pz.DataError, match=f"{column} is 999"):
            pz.Usher(table.assign(**{column: table[column].mask(table.index == 3, 999)}))
    one = {"class": range(10, 60, 10), "stay": [999, 300, 90, 40, 9], "up": [50, 20, 9, 3, 0]}
    assert "1,438 trees stayed" in repr(pz.Usher(pd.DataFrame(one).assign(die=5, recruits=9)))


def test_nothing_of_an_unused_column_reaches_the_model(trees):
    table = trees.assign(owner="Mrs Birch").query("status == 'alive'")
    made = pz.transitions(table, bounds=BOUNDS)
    spec = pz.Usher(made.assign(owner="Mrs Birch"))
    assert "Birch" not in f"{made.attrs} {made.to_csv()} {spec}"
    assert f"{made.die.sum()} trees stop appearing" in repr(spec)
    assert pz.Usher(spec.data[spec._used_columns()]).observed().equals(spec.observed())
    assert "owner" not in spec._used_columns()


def test_values_are_matched_to_classes_and_plots_by_label(trees):
    spec = pz.Usher(pz.transitions(trees, bounds=BOUNDS))
    params = {"stay": [0.7, 0.75, 0.9], "up": [0.2, 0.1], "fecundity": 0.1}
    labelled = params | {
        "stay": pd.Series({30: 0.9, 10: 0.7, 20: 0.75}),
        "up": {20: 0.1, 10.0: 0.2},
    }
    frame = pd.DataFrame(params | {"class": BOUNDS, "up": [0.2, 0.1, 0]})[::-1]
    rates = pz.UsherRates(params, bounds=BOUNDS, step=1)
    for given in (labelled, frame):
        assert spec.log_likelihood(given) == spec.log_likelihood(params)
        assert pz.UsherRates(given, bounds=BOUNDS).matrix().equals(rates.matrix())
    turned = rates.matrix().iloc[[2, 0, 1], [1, 2, 0]]
    np.testing.assert_allclose(pz.UsherRates.from_matrix(turned).matrix(), rates.matrix())

    def future(start, damage):
        cut = pz.Logging(30, 0.5, damage)
        return rates.forecast(2, start=start, logging=cut, uncertainty="parameter").trees

    start, damage = pd.Series({"30": 5, "10": 40}), pd.Series({20: 0.1, 10: 0.3})
    assert future(start, damage).equals(future([40, 0, 5], [0.3, 0.1, 0]))
    with pytest.raises(pz.ModelError, match="an entry 15"):
        future(pd.Series([40, 0, 5], [10, 15, 30]), 0)
    areas = pz.transitions(trees, bounds=BOUNDS, area={"12": 3, "010": 1, 11: 2})
    assert areas.groupby("plot").hectares.first().tolist() == [1, 2, 3]
