import numpy as np
import pyproj
import pytest
import shapely

import popzoo as pz
from popzoo.core.space import outline
from popzoo.core.space.projection import Projection

SHAPES = {
    "ring": shapely.Point(0, 0).buffer(10).difference(shapely.box(-3, -3, 6, 2)),
    "coast": shapely.LineString([(-9, -9), (0, 3), (9, 9)]).buffer(0.02),
    "level strip": shapely.box(-9, 0, 9, 0.001),
    "islands": shapely.MultiPolygon(
        [shapely.box(k, k, k + 0.01 * abs(k), k + 0.05) for k in (-9, 3, 8)]
    ),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_cells_have_the_area_and_the_centroid(shape):
    read = outline.read(shape, None)
    centres, areas = read.cells(3600)
    assert 3000 < len(centres) < 9000 and shapely.contains_xy(shape, *centres.T).all()
    assert areas.sum() == pytest.approx(shape.area, rel=1e-3)
    np.testing.assert_allclose(np.average(centres, 0, areas), shape.centroid.coords[0], atol=0.02)
    points = np.r_[centres, centres + np.random.default_rng(0).normal(0, 0.03, centres.shape)]
    np.testing.assert_array_equal(read.contains(points), shapely.contains_xy(shape, *points.T))


def on_the_earth(west, east, south, north):
    """Give a box's area on the ellipsoid, in km²."""
    ring = np.array(
        shapely.segmentize(shapely.box(0, south, (east - west) / 4, north), 0.01).exterior.coords
    )
    return 4 * abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*ring.T)[0]) / 1e6


ACROSS = [(175, -20), (-175, -20), (-175, -15), (175, -15)]


@pytest.mark.parametrize(
    "region",
    [
        (175, -175, -20, -15),
        (175, 185, -20, -15),
        ACROSS,
        shapely.Polygon(ACROSS),
        shapely.box(175, -20, 185, -15),
        [shapely.box(175, -20, 180, -15), shapely.box(-180, -20, -175, -15)],
    ],
)
def test_across_the_date_line(region):
    areas = outline.read(region, Projection(179, -17)).cells(100)[1]
    assert areas.sum() == pytest.approx(on_the_earth(175, 185, -20, -15), rel=1e-4)


@pytest.mark.parametrize(
    ("region", "box"),
    [
        ((-100, 100, 70, 80),) * 2,
        ((-180, 180, 70, 80),) * 2,
        (shapely.box(-180, 70, 180, 80), (-180, 180, 70, 80)),
        (shapely.box(-180 + 1e-13, 70, 180, 80), (-180, 180, 70, 80)),
        ([(0, 80), (120, 80), (-120, 80)], (-180, 180, 80, 90)),
    ],
)
def test_around_the_pole(region, box):
    areas = outline.read(region, Projection(0, 85)).cells(100)[1]
    assert areas.sum() == pytest.approx(on_the_earth(*box), rel=1e-3)


def test_a_box_in_metres_is_not_read_as_degrees():
    with pytest.raises(pz.DataError, match="in degrees"):
        outline.read((4e5, 5e5, 6e6, 7e6), Projection(2, 46))
