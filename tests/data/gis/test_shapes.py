import gzip
import json
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely

import popzoo as pz
from popzoo.data.gis import shapes, systems
from popzoo.data.inputs import refuse_input
from popzoo.data.oddities import judging

WEST = shapely.box(2, 46, 3, 47).difference(shapely.box(2.2, 46.2, 2.6, 46.5))
EAST = shapely.MultiPolygon([shapely.box(2.8, 46, 4, 47), shapely.box(5, 45, 5.1, 45.1)])
AREA = 1 - 0.12 + 1 + 0.01  # square degrees, with the overlap counted once
PARKS = gpd.GeoDataFrame(
    {"name": ["Forêt", "Lac"], "code": [1, 2]}, geometry=[WEST, EAST], crs=4326
)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def area(source, **options):
    parts = shapes.polygons(pz.data.read_region(source, **options), systems.parse(4326))
    return sum(shapely.Polygon(part[0], part[1:]).area for part in parts)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["parks.geojson", "parks.gpkg", "mes parcs.shp"])
@pytest.mark.parametrize("crs", [4326, 2154, 3035])
def test_each_format_in_each_system(name, crs):
    PARKS.set_geometry(shapely.segmentize(PARKS.geometry, 0.01)).to_crs(crs).to_file(name)
    assert area(name) == pytest.approx(AREA, rel=1e-5)
    assert area(Path(name), where={"Name": "forêt"}) == pytest.approx(0.88, rel=1e-5)
    assert area(name, where={"code": ["2"]}) == pytest.approx(1.21, rel=1e-5)


def test_objects():
    deep = PARKS.set_geometry(shapely.force_3d(PARKS.geometry, 5))
    together = shapely.GeometryCollection([WEST, EAST])
    for source in (PARKS, deep, PARKS.geometry, [WEST, EAST], together, PARKS.__geo_interface__):
        assert shapes.holds_shapes(source) and area(source) == pytest.approx(AREA)
    assert pz.data.read_region(WEST).crs is None
    assert pz.data.read_region(shapely.set_srid(WEST, 4326)).crs == "EPSG:4326"


def test_packed_and_recoded_files():
    PARKS.to_file("parks.shp")
    with zipfile.ZipFile("download.zip", "w") as archive:
        for part in Path().glob("parks.*"):
            archive.write(part, f"data/{part}")
            archive.writestr(f"__MACOSX/data/._{part}", "")
    text = PARKS.to_json(ensure_ascii=False, indent=1)
    Path("a.geojson.gz").write_bytes(gzip.compress(text.encode()))
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        Path(f"{encoding}.json").write_text(text, encoding)
    for name in ("download.zip", "a.geojson.gz", *Path().glob("*.json")):
        assert shapes.holds_shapes(name)
        assert area(name, where={"name": "Forêt"}) == pytest.approx(0.88)


def test_a_layer_is_never_guessed():
    PARKS[:1].to_file("both.gpkg", layer="west")
    PARKS[1:].to_file("both.gpkg", layer="east")
    assert area("both.gpkg", layer="east") == pytest.approx(1.21)
    for layer in (None, "north"):
        with pytest.raises(pz.DataError, match="layers west, east"):
            pz.data.read_region("both.gpkg", layer=layer)


@pytest.mark.parametrize("name", ["bare.shp", "bare.gpkg"])
def test_a_file_without_a_system(name):
    with pytest.warns(UserWarning, match="crs"):
        PARKS.set_crs(None, allow_override=True).to_file(name)
    assert pz.data.read_region(name).crs is None
    assert pz.data.read_region(name, crs=4326).crs == "EPSG:4326"


@pytest.mark.filterwarnings("error")
def test_what_has_no_area_adds_none():
    assert area([WEST, shapely.LineString([(0, 0), (1, 1)])]) == pytest.approx(0.88)
    assert area([WEST, WEST.exterior, shapely.Point(0, 0)]) == pytest.approx(0.88)
    assert area(gpd.GeoSeries([WEST, None])) == pytest.approx(0.88)


def test_bad_input():
    PARKS.to_file("parks.shp")
    Path("parks.shx").unlink()
    metres = shapely.to_geojson(PARKS.to_crs(2154).geometry[0])
    Path("metres.geojson").write_text(metres)
    Path("cut.geojson").write_text(metres[:80])
    Path("empty.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": []}))
    Path("parks.kml").write_text("<kml/>")
    for source, options, message in [
        ("absent.gpkg", {}, "no file"),
        ("parks.shp", {}, "needs its .shx"),
        ("parks.dbf", {}, "the .shp"),
        ("parks.kml", {}, "not GeoJSON"),
        ("cut.geojson", {}, "not valid GeoJSON"),
        ("empty.geojson", {}, "no geometry"),
        ("metres.geojson", {}, "said to be in degrees"),
        (PARKS, {"where": {"name": ["Lac", "Mer"]}}, "is 'Mer'. It has Forêt, Lac"),
        (PARKS, {"where": {"nom": "Lac"}}, "no column 'nom'"),
        (PARKS, {"crs": "Lambert 39"}, "not a reference system"),
        (WEST.boundary, {}, "no polygon"),
        (3, {}, "not a region"),
        (shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]), {}, "crosses itself"),
        ([WEST, shapely.box(7, 7, 8, 8).exterior], {}, "closed line"),
        (PARKS.set_geometry([WEST, None]), {"where": {"code": [1, 2]}}, "no geometry whose code"),
    ]:
        with pytest.raises(pz.DataError, match=message):
            area(source, **options)
    assert area("metres.geojson", crs=2154) == pytest.approx(0.88, rel=1e-3)


def test_kilometres():
    kilometres = systems.parse("EPSG:32609 km")
    # The zone's central meridian is at 500 km, and the equator at 0.
    degrees = systems.transform(np.array([[500.0, 0]]), kilometres, systems.parse(4326))
    np.testing.assert_allclose(degrees, [[-129, 0]], atol=1e-9)
    assert systems.in_unit(kilometres, "m").to_epsg() == 32609
    assert systems.metres(systems.parse("+proj=utm +zone=9 +datum=WGS84 km")) == 1000


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("code", "lon", "lat"),
    [
        *((2056, 8, 46.8), (21781, 8, 46.8), (23700, 19.5, 47.2), (5514, 15, 50), (27700, -2, 53)),
        *((2154, 3, 46), (32609, -129, 51), (32633, 6, 60), (3035, 20, 60), (2263, -73.9, 40.8)),
    ],
)
def test_a_grid_is_taken_in_its_own_unit_and_refused_in_another(code, lon, lat):
    degrees = np.random.default_rng(0).uniform(-0.1, 0.1, (20, 2)) + np.array([lon, lat])
    system = systems.parse(code)
    own = systems.transform(degrees, systems.parse(4326), system)
    kilometres = own * systems.metres(system) / 1000
    systems.check_planar(code, own)
    systems.check_planar(f"EPSG:{code} km", kilometres)
    with pytest.raises(pz.DataError, match="look like kilometres"):
        systems.check_planar(code, kilometres)
    with pytest.raises(pz.DataError, match='metres or km.*accept="place"'):
        systems.check_planar(f"EPSG:{code} km", own)


def test_a_system_that_doubles_areas_is_refused():
    points = np.array([[3e5, 5.8e6], [3.1e5, 5.9e6]])
    with pytest.raises(pz.DataError, match='multiplies areas by 2.*accept="units"'):
        systems.check_planar(3857, points)
    with judging("units"):
        systems.check_planar(3857, points)


def test_no_output_replaces_any_part_of_a_shapefile():
    PARKS.to_file("parks.shp")
    pz.data.read_region("parks.shp")
    for part in Path().glob("parks.*"):
        with pytest.raises(pz.DataError, match=part.name):
            refuse_input(part, "table")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # GDAL's own
def test_a_feature_that_cannot_be_read_is_not_left_out():
    def written(**changes):
        whole = json.loads(PARKS.to_json())
        whole["features"][1] |= changes
        Path("parks.geojson").write_text(json.dumps(whole))
        return "parks.geojson"

    for changes in [{"type": "Feature."}, {"geometry": {"type": "Polygon", "coordinates": "1 2"}}]:
        with pytest.raises(pz.DataError, match="a feature that is not valid"):
            area(written(**changes))
    for nothing in [None, {"type": "Polygon", "coordinates": []}]:
        assert area(written(geometry=nothing)) == pytest.approx(0.88)
