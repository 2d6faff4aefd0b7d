"""Camera-trap records against a plain loop."""

import shutil
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import popzoo as pz
from popzoo.data import camera_histories
from popzoo.data.inputs import refuse_input

MAY, HOUR = datetime(2021, 5, 1), timedelta(hours=1)
CAMERAS = pd.DataFrame({"site": ["a", "b"], "start": "2021-05-01 00:00", "end": "2021-05-05 00:00"})
NONE = pd.DataFrame({"site": [], "time": []})


def deployed(*rows, **columns):
    return pd.DataFrame(rows, columns=["site", "start", "end"]).assign(**columns)


def seen(*rows, **columns):
    return pd.DataFrame(rows, columns=["site", "time"]).assign(**columns)


def block(sites, start, days):
    end = pd.Timestamp(start) + pd.Timedelta(days=days)
    return [(site, f"{start} 09:00", f"{end:%Y-%m-%d} 09:00") for site in sites]


def survey():
    """Return 30 sites, some with two cameras or a failure, and records around midnight."""
    rng, cameras, failures, records = np.random.default_rng(1), [], [], []
    for site in range(30):
        for _ in range(1 + (site % 5 == 0)):
            start = MAY + (int(rng.integers(100)) * 2 + 1) * HOUR  # never midnight, which is a date
            cameras.append((site, start, start + int(rng.integers(150, 300)) * 2 * HOUR, site / 10))
        if site % 3 == 0:
            failures.append((site, start + 50 * HOUR, start + 250 * HOUR))
        for _ in range(12 * (site % 4 > 0)):
            time = MAY + timedelta(int(rng.integers(35)), int(rng.integers(-1, 2)))
            records.append((site, time, rng.choice(["fox", "hare"])))
    return (
        pd.DataFrame(records, columns=["site", "time", "species"]),
        pd.DataFrame(cameras, columns=["site", "start", "end", "forest"]),
        pd.DataFrame(failures, columns=["site", "start", "end"]),
    )


@pytest.mark.parametrize(("days", "hour", "first"), [(1, 0, None), (3, 12, None), (5, 0, "site")])
def test_histories_equal_a_plain_loop(days, hour, first):
    records, cameras, failures = survey()
    options = {"days": days, "hour": hour, "first": first, "species": "fox", "accept": "time"}
    table = camera_histories(records, cameras, failures=failures, **options)
    working, broken = list(cameras.itertuples()), list(failures.itertuples())
    foxes = list(records[records.species == "fox"].itertuples())
    for site, rows in table.groupby("site"):
        own, out = ([p for p in each if p.site == site] for each in (working, broken))
        earliest = min(p.start for p in (own if first else working))
        start = (earliest - hour * HOUR).normalize() + hour * HOUR
        assert rows.start.iloc[-1] + timedelta(days) >= max(p.end for p in own)
        for row in rows.itertuples():
            end, hours, seen = start + timedelta(days), 0, 0
            for k in range(24 * days):
                now = start + k * HOUR
                if not any(p.start <= now < p.end for p in out):
                    hours += sum(p.start <= now < p.end for p in own)
            for fox in foxes:
                if fox.site == site and start <= fox.time < end and hours:
                    on = any(p.start <= fox.time <= p.end for p in own)
                    seen += on and not any(p.start < fox.time < p.end for p in out)
            assert (row.start, row.effort, row.records) == (start, hours / 24, seen)
            assert row.y == (seen > 0) if hours else np.isnan(row.y)
            assert row.forest == site / 10
            start = end


@pytest.mark.parametrize("empty", ["", None])
def test_a_problem_stops_its_own_camera_alone(empty):
    cameras = CAMERAS.iloc[[0, 0, 1]].assign(
        Problem1_from=["2021-05-02", empty, "2021-05-01"],
        Problem1_to=["2021-05-03", empty, "2021-05-01"],
    )
    records = pd.DataFrame([{"site": "a", "time": "2021-05-03 10:00"}])
    table = camera_histories(records, cameras, days=1)
    assert table.effort.tolist() == [2, 1, 1, 2, 0, 1, 1, 1]
    with pytest.raises(pz.DataError, match="no Problem1_to"):
        camera_histories(records, cameras.drop(columns="Problem1_to"))


def test_files_give_a_table_that_fits(tmp_path):
    records, cameras, _ = survey()
    records.to_csv(tmp_path / "records.csv", index=False, date_format="%d/%m/%Y %H:%M:%S")
    cameras.to_csv(tmp_path / "cameras.csv", index=False)
    table = camera_histories(tmp_path / "records.csv", tmp_path / "cameras.csv", accept="time")
    pd.testing.assert_frame_equal(table, camera_histories(records, cameras, accept="time"))
    spec = pz.Occupancy(table[table.species == "fox"], detection="~ offset(log(effort))")
    assert spec.observed()["y"].count() == (table.effort > 0).sum() / 2
    assert f"{len(records) - table.records.sum()} record(s) were left out" in repr(spec)


def test_no_record_and_little_effort():
    table = camera_histories(NONE, CAMERAS, days=3, min_effort=2)
    np.testing.assert_array_equal(table[["effort", "y"]], [[3, 0], [1, np.nan]] * 2)


def test_zones_are_brought_to_the_deployments():
    cameras = CAMERAS.assign(
        **{c: pd.to_datetime(CAMERAS[c]).dt.tz_localize("Europe/Paris") for c in ("start", "end")}
    )
    records = pd.DataFrame({"site": ["a"], "time": pd.to_datetime(["2021-05-01 22:30Z"])})
    assert camera_histories(records, cameras, days=1).query("y == 1").visit.item() == 2
    with pytest.raises(pz.DataError, match="time zone"):
        camera_histories(records, CAMERAS)


@pytest.mark.parametrize(
    ("record", "camera", "options", "message"),
    [
        ({"site": "c"}, {}, {}, "No deployment"),
        ({"time": "noon"}, {}, {}, "date and time"),
        ({"time": 44318.4}, {}, {}, "day numbers"),
        ({"time": "02/05/2021 10:00"}, {}, {}, "day and month"),
        ({}, {"end": "2021-04-01"}, {}, "before its start"),
        ({}, {"end": "2201-04-01"}, {}, "mistyped year"),
        ({}, {"end": ["2021-05-05", "2022-05-05"]}, {}, "row 1.*2022-05-05.*its end"),
        ({}, {"start": ["2021-05-01", "2012-05-01"]}, {}, "row 1.*2012-05-01.*its start"),
        ({}, {"site": "a"}, {}, "repeats"),
        ({}, {}, {"species": "wolf"}, "They have: fox"),
        ({"time": "2001-01-01 00:10"}, {}, {}, "camera's clock"),
        ({}, {"site": "a", "latitude": [50, 51]}, {}, "another latitude"),
        ({}, {}, {"days": 0}, "days must"),
        ({}, {}, {"first": "2022-01-01"}, "first="),
    ],
)
def test_errors_name_the_cause(record, camera, options, message):
    records = pd.DataFrame([{"site": "a", "time": "2021-05-02 10:00", "species": "fox"} | record])
    with pytest.raises(pz.DataError, match=message):
        camera_histories(records, CAMERAS.assign(**camera), **options)


# Days and clocks


@pytest.mark.parametrize("form", [str, pd.Timestamp, "{} 00:00:00".format])
def test_the_first_and_last_days_count_half_and_keep_their_records(form):
    cameras = deployed(("a", form("2024-05-01"), form("2024-05-04")))
    table = camera_histories(
        seen(("a", "2024-05-01 01:00"), ("a", "2024-05-04 23:00")), cameras, days=1
    )
    assert table.effort.tolist() == [0.5, 1, 1, 0.5]
    assert table.y.tolist() == [1, 0, 0, 1]


def test_a_change_of_camera_adds_no_effort():
    cameras = deployed(("a", "2024-05-01", "2024-05-03"), ("a", "2024-05-03", "2024-05-05"))
    assert camera_histories(NONE, cameras, days=1).effort.tolist() == [0.5, 1, 1, 1, 0.5]


def test_a_last_image_and_a_record_without_its_hour_are_kept():
    cameras = deployed(("a", "2024-05-01 15:00", "2024-05-03 00:00"))
    for time, y in (("2024-05-01", [1, 0]), ("2024-05-03 00:00", [0, 1])):
        assert camera_histories(seen(("a", time)), cameras, days=1).y.tolist() == y


def test_a_camera_works_until_its_last_image_on_the_day_of_a_problem():
    cameras = CAMERAS[:1].assign(problem1_from="2021-05-02", problem1_to="2021-05-03")
    records = seen(("a", "2021-05-02 06:00"), ("a", "2021-05-03 06:00"))
    table = camera_histories(records, cameras, days=1)
    np.testing.assert_array_equal(table[["effort", "y"]].T, [[1, 0.25, 0, 1], [0, 1, np.nan, 0]])


@pytest.mark.parametrize(
    "time",
    [
        "2021:05:03 00:30:00",
        "3 May 2021 12:30 AM",
        "5/3/21 0:30",
        "2021-05-03T00:30:00.250",
        "2021-05-03 00:30-05:00",
    ],
)
def test_spellings_of_a_time(time):
    records = seen(("a", time), ("a", "5/13/21 0:30" if "/" in time else time))
    cameras = CAMERAS[:1].assign(end="2021-05-20 00:00")
    table = camera_histories(records, cameras, days=0.25)
    assert table.start[table.y == 1].iloc[0] == datetime(2021, 5, 3)


def test_a_date_and_a_time_in_two_columns():
    records = seen(("a", "23:30:00"), Date="2021-05-02")
    assert camera_histories(records, CAMERAS[:1], days=1).y.tolist() == [0, 1, 0, 0]


def test_the_order_of_day_and_month_follows_from_the_ends():
    cameras = deployed(("a", "05/04/2024", "02/05/2024"))
    table = camera_histories(seen(("a", "01/05/2024 10:00")), cameras)
    assert (table.effort.sum(), table.y.tolist()) == (27, [0, 0, 0, 1])


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
def test_each_record_is_on_the_clock_of_its_own_deployment(tmp_path, suffix):
    cameras = deployed(
        ("a", "2024-03-28T00:00:00+01:00", "2024-03-30T00:00:00+01:00"),
        ("a", "2024-04-02T00:00:00+02:00", "2024-04-03T22:00:00Z"),
        ("b", "2024-03-28T00:00:00-09:30", "2024-03-30T00:00:00-09:30"),
    )
    records = seen(
        ("a", "2024-03-28T22:30:00Z"), ("a", "2024-04-02T22:30:00Z"), ("b", "2024-03-29T09:15:00Z")
    )
    paths = tmp_path / f"r.{suffix}", tmp_path / f"d.{suffix}"
    for table, path in zip((records, cameras), paths, strict=True):
        if suffix == "xlsx":
            table.to_excel(path, index=False)
        else:
            table.to_csv(path, index=False, sep="," if suffix == "csv" else "\t")
    table = camera_histories(*paths, days=1)
    assert table.start[table.y == 1].dt.strftime("%m-%d").tolist() == ["03-28", "04-03", "03-28"]
    assert table.effort.sum() == 6
    shuffled = pz.read(paths[0])[::-1].reset_index(drop=True)
    pd.testing.assert_frame_equal(camera_histories(shuffled, pz.read(paths[1]), days=1), table)


def test_local_records_set_the_clock_of_deployments_in_utc():
    cameras = deployed(("a", "2024-04-30T14:00Z", "2024-05-03T14:00Z"))
    table = camera_histories(seen(("a", "2024-05-02T00:30+10:00")), cameras, days=1)
    assert (table.effort.tolist(), table.y.tolist()) == ([1, 1, 1], [0, 1, 0])


# Layouts


def test_camtrap_dp_loses_no_animal_and_counts_an_event_once(shared):
    folder = shared("data/occupancy/camtrap_dp/deployments.csv").parent
    table, rows = camera_histories(folder), pd.read_csv(folder / "observations.csv")
    animals = rows[rows.observationType == "animal"].groupby("scientificName")
    totals = table.groupby("species")[["records", "events"]].sum()
    assert totals.records.to_dict() == animals.size().to_dict()
    assert totals.events.to_dict() == animals.eventID.nunique().to_dict()
    cameras = pd.read_csv(folder / "deployments.csv")
    start, end = (pd.to_datetime(cameras[f"deployment{c}"], utc=True) for c in ("Start", "End"))
    effort = table.query("species == 'Aves'").effort.sum()
    assert effort == pytest.approx((end - start).sum() / timedelta(1))
    read = camera_histories(
        *(pz.read(folder / f"{n}.csv") for n in ("observations", "deployments"))
    )
    pd.testing.assert_frame_equal(read.loc[:, :"y"], table.loc[:, :"y"])


@pytest.fixture
def insights(tmp_path):
    folder = tmp_path / "export"
    folder.mkdir()
    (folder / "deployments.csv").write_text(
        "deployment_id,placename,start_date,end_date\n"
        + "".join(
            f"{name},{name[0]},2024-05-{a:02} 00:00:00,2024-05-{b:02} 00:00:00\n"
            for name, a, b in [("A1", 1, 7), ("A2", 7, 14), ("B1", 1, 14), ("B1", 1, 14)]
        )
    )
    header = "deployment_id,is_blank,genus,species,common_name,timestamp\n"
    (folder / "images_1.csv").write_text(
        f"{header}A1,0,Lynx,canadensis,Canada Lynx,2024-05-02 03:00:00\n"
        "A1,1,,,Blank,2024-05-03 03:00:00\nA2,0,,,Vehicle,2024-05-09 03:00:00\n"
        "A2,0,Homo,sapiens,Human-Camera Trapper,2024-05-14 10:00:00\n"
    )
    (folder / "images_2.csv").write_text(
        f"{header}B1,0,Grus,canadensis,Sandhill Crane,2024-05-14 03:00:00\n"
        "B1,0,Lepus,,Lepus Species,2024-05-02 03:00:00\n"
        "B1,0,No CV Result,No CV Result,No CV Result,2024-05-02 04:00:00\n"
    )
    return folder


def test_wildlife_insights(insights):
    table = camera_histories(insights)
    assert table.query("y == 1")[["species", "site", "visit"]].to_numpy().tolist() == [
        ["Grus canadensis", "B", 2],
        ["Lepus", "B", 1],
        ["Lynx canadensis", "A", 1],
    ]
    assert set(table.effort) == {6.5}
    packed = shutil.make_archive(str(insights), "zip", insights.parent, insights.name)
    pd.testing.assert_frame_equal(camera_histories(packed), table)


def test_a_species_by_any_name_that_is_its_own(insights):
    for name in ("Lynx canadensis", "canada lynx"):
        assert camera_histories(insights, species=name).y.tolist() == [1, 0, 0, 0]
    assert camera_histories(insights, species="Homo sapiens").y.tolist() == [0, 1, 0, 0]
    with pytest.raises(pz.DataError, match="Grus canadensis or Lynx canadensis"):
        camera_histories(insights, species="canadensis")


def test_an_empty_column_of_species_loses_no_record():
    records = seen(("b", "2021-05-02 10:00"), species=None)
    assert camera_histories(records, CAMERAS).y.tolist() == [0, 1]


def test_no_output_replaces_a_file_of_an_export(insights):
    camera_histories(insights)
    for name in ("deployments.csv", "images_2.csv"):
        with pytest.raises(pz.DataError, match="would replace"):
            refuse_input(insights / name, "table")


def test_camtrapr_with_sessions():
    cameras = pd.DataFrame(
        {
            "Station": ["001", "002", "001"],
            "Setup_date": ["01/03/2020", "01/03/2020", "20/03/2020"],
            "Retrieval_date": ["14/03/2020", "14/03/2020", "02/04/2020"],
            "session": ["wet", "wet", "dry"],
            "y": [5.0, 6.0, 5.0],
        }
    )
    records = pd.DataFrame(
        {
            "Station": [1, 1, 2],
            "Species": ["Civet", "civet ", "Civet"],
            "DateTimeOriginal": ["2020-03-02 01:00", "2020-03-28 01:00", "2020-03-09 01:00"],
            "Time": "01:00",
        }
    )
    table = camera_histories(records, cameras)
    assert table.query("y == 1")[["site", "season", "visit"]].to_numpy().tolist() == [
        ["001", "wet", 1],
        ["001", "dry", 2],
        ["002", "wet", 2],
    ]
    assert list(table.season.cat.categories) == ["wet", "dry"]
    assert set(table.deployment_y) == {5, 6}


# Seasons

TEN = range(10)


@pytest.mark.parametrize(
    ("rows", "seasons"),
    [
        (block(TEN, "2020-12-01", 60), None),
        ([row for m in range(1, 10) for row in block([m], f"2021-{m:02}-01", 20)], None),
        (block(TEN, "2020-01-01", 400) + block(TEN, "2021-02-04", 400), None),
        (block(TEN, "2020-05-01", 30) + block(TEN, "2020-06-25", 30), None),
        (block(TEN, "2020-05-01", 30) + block(TEN, "2021-06-01", 30), [2020, 2021]),
        (block(TEN, "2020-12-10", 30) + block(TEN, "2021-12-25", 30), [2020, 2021]),
        (block(TEN, "2020-04-01", 20) + block(TEN, "2020-10-01", 20), ["2020-04", "2020-10"]),
        (
            block(TEN, "2020-05-01", 30)
            + block(TEN, "2021-05-01", 30)
            + block([10], "2020-05-01", 395),
            [2020, 2021],
        ),
    ],
)
def test_a_long_pause_parts_seasons(rows, seasons):
    cameras = deployed(*rows)
    table = camera_histories(cameras.rename(columns={"end": "time"}), cameras)
    assert (table.season.unique().tolist() if "season" in table else None) == seasons
    length = pd.to_datetime(cameras.end) - pd.to_datetime(cameras.start)
    assert table.effort.sum() == pytest.approx(length.dt.days.sum())
    assert table.records.sum() == len(rows)


def test_seasons_go_to_the_dynamic_model():
    cameras = deployed(*block(TEN, "2020-05-01", 27), *block(range(8), "2021-05-03", 27))
    records = seen((0, "2020-05-02 10:00"), (1, "2021-05-11 10:00"))
    table = camera_histories(records, cameras)
    y = pz.DynamicOccupancy(table).observed()["y"]
    assert y.shape == (10, 2, 4)
    assert np.argwhere(y.values == 1).tolist() == [[0, 0, 0], [1, 1, 1]]
    with pytest.raises(pz.DataError, match="DynamicOccupancy"):
        pz.Occupancy(table)
    assert "season" not in camera_histories(records, cameras.assign(session=1))
    later = camera_histories(records, cameras, first="2020-05-08")
    assert later.groupby("season").start.min().dt.day.tolist() == [8, 3]


def test_a_yearly_round_that_never_pauses_needs_sessions():
    rows = [r for y in (2020, 2021) for m in range(1, 13) for r in block([m], f"{y}-{m:02}-01", 27)]
    with pytest.raises(pz.DataError, match="session"):
        camera_histories(NONE, deployed(*rows))
    table = camera_histories(NONE, deployed(*rows, session=np.repeat([1, 2], 12)), first="site")
    assert len(table) == 12 * 2 * 4
