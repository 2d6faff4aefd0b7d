import shutil

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import popzoo as pz
from popzoo.inference.results import encoding


@pytest.fixture(scope="module", params=["laplace", "mle"])
def fit(request):
    spec = pz.PVA(pz.data.load("wolves"), harvest="harvest", braking=range(2015, 2022))
    return pz.fit(spec, request.param, seed=1)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    pz.fit(pz.PVA(pz.data.load("wolves")), "mle").save(path)
    return path


def test_a_loaded_fit_does_all_that_a_fresh_one_does(fit, tmp_path):
    fit.save(tmp_path / "a.nc")
    pz.load(tmp_path / "a.nc").save(tmp_path / "a.nc")  # the file is not left locked
    loaded = pz.load(tmp_path / "a.nc")
    assert (type(loaded), loaded.method, loaded.seed) == (type(fit), fit.method, 1)
    assert repr(loaded.spec) == repr(fit.spec)
    assert loaded.diagnose() == fit.diagnose()
    xr.testing.assert_equal(loaded.idata, fit.idata)
    pd.testing.assert_frame_equal(loaded.spec.data, fit.spec.data.drop(columns="estimate"))
    for ask in (
        lambda f: f.summary(),
        lambda f: f.forecast(5, harvest=100).summary(),
        lambda f: f.posterior_check().summary(),
        lambda f: pz.compare({"model": f}),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit))


def test_a_moved_fit_needs_no_data_file(tmp_path):
    (tmp_path / "old").mkdir()
    pz.data.load("wolves").to_csv(tmp_path / "old/wolves.csv", index=False)
    pz.fit(pz.PVA(tmp_path / "old/wolves.csv"), "map", seed=1).save(tmp_path / "old/fit.nc")
    shutil.move(tmp_path / "old/fit.nc", tmp_path / "moved.nc")
    shutil.rmtree(tmp_path / "old")
    assert pz.load(tmp_path / "moved.nc").forecast(2).summary().index[-1] == 2024


def test_a_failed_save_leaves_the_old_file(saved, tmp_path, monkeypatch):
    path, fit = shutil.copy(saved, tmp_path), pz.load(saved)

    def interrupted(target, content):
        with target.open("wb") as file:
            file.write(content[:100])
        raise KeyboardInterrupt

    monkeypatch.setattr(type(tmp_path), "write_bytes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert [p.name for p in tmp_path.iterdir()] == ["fit.nc"]
    assert pz.load(path).aic == fit.aic


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file(saved, tmp_path, share):
    whole = saved.read_bytes()
    (tmp_path / "cut.nc").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(pz.DataError, match="truncated"):
        pz.load(tmp_path / "cut.nc")


def edited(saved, folder, name, change):
    path = shutil.copy(saved, folder)
    with h5netcdf.File(path, "a") as file:
        file.attrs[name] = change(file.attrs[name])
    return path


def test_a_newer_format_and_a_foreign_file(saved, tmp_path):
    with pytest.raises(pz.DataError, match="format 99, from a newer popzoo"):
        pz.load(edited(saved, tmp_path, "popzoo_format", lambda _: "99"))
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(pz.DataError, match="not one written by"):
        pz.load(tmp_path / "other.nc")


def test_a_file_cannot_choose_what_is_called(saved, tmp_path):
    with pytest.raises(pz.ModelError, match="not one of popzoo's own"):
        pz.load(edited(saved, tmp_path, "popzoo_fit", lambda text: text.replace('"PVA"', '"read"')))
    formula = f"\"covariates\": \"~ open('{tmp_path}/ran', 'w')\""
    with pytest.raises(pz.ModelError):
        pz.load(
            edited(
                saved,
                tmp_path,
                "popzoo_fit",
                lambda text: text.replace('"covariates": null', formula),
            )
        )
    assert not (tmp_path / "ran").exists()


def test_library_versions_are_recorded(saved):
    with h5netcdf.File(saved) as file:
        assert encoding.from_json(file.attrs["popzoo_fit"])["versions"]["numpy"] == np.__version__


def test_every_kind_of_column_survives(tmp_path):
    table = pd.DataFrame(
        {
            "site": ["007", "NA", None],
            "a/b é": [1.5, np.nan, 3],
            "flag": [True, False, True],
            "maybe": pd.array([1, None, 3], dtype="Int64"),
            "habitat": pd.Categorical(["wet", "dry", None], ["wet", "dry", "unused"]),
            "date": pd.to_datetime(["2020-01-02", None, "2021-03-04"]),
            "mixed": [1, "two", 3.5],
            7: [1, 2, 3],
        },
        index=pd.Index(["x", "y", "z"], name="plot"),
    )
    dataset, columns = encoding.table_to_dataset(table)
    dataset.to_netcdf(tmp_path / "t.nc", engine="h5netcdf")
    back = encoding.dataset_to_table(
        xr.load_dataset(tmp_path / "t.nc"), encoding.from_json(encoding.to_json(columns))
    )
    pd.testing.assert_frame_equal(back, table)
