"""Which rows lie in which polygon, and how much of it they cover."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from placed import PLOTS, UTM, predict, quick, raster_table, utm_grid

import cnngp_jax as cn
from cnngp_jax._data.places.frames import as_table
from cnngp_jax._data.places.places import read_places
from cnngp_jax._data.places.space import Space
from cnngp_jax._data.regions.coverage import covered_shares
from cnngp_jax._data.regions.polygons import polygon_membership, read_polygons

pytestmark = pytest.mark.filterwarnings(
    "error::cnngp_jax.DataNotice", "error::cnngp_jax.ReliabilityWarning"
)

WGS84 = "EPSG:4326"


def series(*shapes, crs=WGS84):
    return geopandas.GeoSeries(list(shapes), crs=crs)


def members(polygons, points, crs=WGS84):
    found = polygon_membership(read_polygons(polygons, crs), np.array(points, float), crs)
    return [found.rows[found.regions == region].tolist() for region in range(len(found.names))]


def covered(polygons, table):
    places = read_places(Space(("x", "y"), False, None, True), table)
    return covered_shares(read_polygons(polygons, places.crs), places, np.ones(len(table), bool))


@pytest.fixture(scope="module")
def fit():
    return quick(crs=UTM)


def test_edges_are_straight_in_the_polygons_own_crs():
    rows = geopandas.GeoSeries.from_xy([-100] * 2, [48.9, 49.1], crs=4326).to_crs(5070)
    assert members(series(shapely.box(-120, 40, -80, 49)), rows.get_coordinates(), "5070") == [[0]]


ACROSS = shapely.segmentize(shapely.box(170, 50, 190, 60), 1)


@pytest.mark.parametrize(
    "polygons",
    [
        series(ACROSS),
        series(shapely.box(-190, 50, -170, 60)),
        series(shapely.box(170, 50, 180, 60) | shapely.box(-180, 50, -170, 60)),
        series(ACROSS).to_crs(3338),
        series(ACROSS).to_crs(3338).to_crs(4326),
        series(ACROSS, crs=None),
    ],
)
def test_the_date_line_in_either_convention(polygons):
    points = [[lon, 55] for lon in (175, 180, -180, -175, 185, 0, 165, 195, np.nan)]
    assert members(polygons, points) == [[0, 1, 2, 3, 4]]


def test_a_box_nearly_round_the_globe_must_say_which_way_it_goes():
    box = series(shapely.box(170, 0, -170, 9))
    with pytest.raises(ValueError, match="170 to 190"):
        members(box, [[0, 5], [175, 5]])
    assert members(box.segmentize(90), [[0, 5], [175, 5]]) == [[0]]


def test_caps_hold_their_pole():
    cap, points = series(shapely.Point(0, 0).buffer(1e6), crs=3413), [[0, 90], [200, 85], [9, 70]]
    for polygons in (cap, cap.to_crs(4326), series(shapely.box(-180, 80, 180, 90))):
        assert members(polygons, points) == [[0, 1]]


def test_a_point_on_a_border_is_in_one_polygon():
    halves = series(shapely.box(-180, -90, 0, 90), shapely.box(0, -90, 180, 90))
    assert members(halves, [[0, 0], [180, 0], [-180, 0], [360, -90]]) == [[1, 2], [0, 3]]


def test_odd_geometries():
    bow = shapely.Polygon([(0, 0), (4, 4), (4, 0), (0, 4)])
    overlap = shapely.MultiPolygon([shapely.box(0, 0, 3, 3), shapely.box(0, 1, 4, 4)])
    with pytest.warns(cn.DataNotice, match="row 0 are not valid"):
        assert members(series(bow, None, overlap), [[1, 2], [3.5, 2], [2, 3.5]]) == [
            [0, 1],
            [],
            [0, 1, 2],
        ]
    with pytest.raises(ValueError, match="a LineString in row 1"):
        members(series(overlap, shapely.LineString([(0, 0), (1, 1)])), [[1, 2]])
    with pytest.raises(ValueError, match="No row lies in any polygon"):
        members(series(overlap), [[50, 50]])


def test_the_covered_share_counts_only_predicted_cells(fit):
    boxes = [shapely.box(5e5, 5e6, 5e5 + width, 5e6 + 500) for width in (300, 600, 2400)]
    polygons, table = series(*boxes, shapely.box(0, 0, 1, 1), crs=UTM), raster_table()
    with pytest.warns(cn.DataNotice, match=r"only part of 2 \(25%\)\."):
        regions = predict(fit, table).aggregate(polygons)
    np.testing.assert_allclose(regions["covered"], [1, 1, 0.25, 0], atol=0.002)
    with pytest.warns(cn.DataNotice):
        regions = predict(fit, table.assign(u=table["u"].where(table["x"] > 500_100))).aggregate(
            polygons.to_crs(4326)
        )
    np.testing.assert_allclose(regions["covered"], [2 / 3, 5 / 6, 5 / 24, 0], atol=0.002)
    assert predict(fit, PLOTS).aggregate(polygons)["covered"].isna().all()


def test_ragged_edges_get_no_notice():
    circle, table = shapely.Point(500_300, 5_000_250).buffer(160), raster_table()
    table = table[shapely.contains_xy(circle, table["x"], table["y"])]
    cells = shapely.box(table["x"] - 50, table["y"] - 50, table["x"] + 50, table["y"] + 50)
    exact = shapely.union_all(cells).intersection(circle).area / circle.area
    assert exact < 0.95
    assert covered(series(circle, crs=UTM), table) == pytest.approx(exact, abs=0.002)


def test_the_share_is_of_area_on_the_globe():
    table = raster_table((10, 0, 170, 0, -10, 30), (3, 2), WGS84)
    with pytest.warns(cn.DataNotice, match="50%"):
        share = covered(series(shapely.box(-190, 0, -170, 90)), table)
    assert share == pytest.approx(np.sin(np.radians(30)), abs=0.002)


def test_a_reprojected_grid_gets_an_estimate():
    table = raster_table((20, 0, 5e5, 0, -20, 5_000_600), (30, 30))
    points = geopandas.GeoSeries.from_xy(table["x"], table["y"], crs=UTM).to_crs(4326)
    county = series(shapely.box(5e5, 5e6, 501_200, 5_000_600), crs=UTM)
    with pytest.warns(cn.DataNotice, match="only part"):
        share = covered(county, as_table(geopandas.GeoDataFrame(geometry=points)))
    assert share == pytest.approx(0.5, abs=0.01)


def test_a_grid_of_several_times_has_a_total_for_each(fit):
    table = as_table(utm_grid().expand_dims(year=[2020, 2021]))
    table["u"] += table["year"] - 2020
    plain = pd.DataFrame(table.to_dict("list"))
    whole = series(shapely.box(5e5, 5e6, 500_600, 5_000_500), crs=UTM)
    for rows in (table, plain, plain[:35]):
        prediction = predict(fit, rows)
        expected = 2 * prediction.to_frame()["mean"].groupby(rows["year"].to_numpy()).sum()
        for regions in (None, np.zeros(len(rows)), rows["year"], whole)[: 3 + (len(rows) == 60)]:
            found = prediction.aggregate(regions, weights=2)
            assert found.index.get_level_values(-1).tolist() == [2020, 2021]
            np.testing.assert_allclose(found["total"], expected)
    with pytest.raises(ValueError, match="the same cells several times"):
        predict(fit, plain.rename(columns={"year": "layer"})).aggregate(weights=2)
