"""True areas of cells and their shares in polygons, against geodesic areas."""

import geopandas
import numpy as np
import pandas as pd
import placed
import pyproj
import pytest
import shapely

from cnngp_jax._data.places.grids import Grid
from cnngp_jax._data.regions.areas import cell_hectares
from cnngp_jax._data.regions.cell_shares import PolygonsOnGrid
from cnngp_jax._data.regions.polygons import read_polygons

pytestmark = pytest.mark.filterwarnings("error::rasterio.errors.NotGeoreferencedWarning")

GRIDS = {
    "EPSG:4326": Grid((0.01, 0, 14.5, 0, -0.01, 45.6), (100, 100)),
    "EPSG:3857": Grid((900, 0, 1.62e6, 0, -900, 5.7e6), (130, 120)),
    "EPSG:32633": Grid((500, 100, 4.5e5, 100, -500, 5.03e6), (300, 270)),
}
HOLED = shapely.Point(15, 45.1).buffer(0.25) - shapely.box(14.9, 45, 15.033, 45.107)
SHAPES = [HOLED, shapely.box(15.001, 45.201, 15.002, 45.202)]


def geodesic_hectares(shape):
    fine = shapely.orient_polygons(shapely.segmentize(shape, 0.01))
    return pyproj.Geod(ellps="WGS84").geometry_area_perimeter(fine)[0] / 1e4


def hectares_in(shapes, grid, crs, source="EPSG:4326"):
    polygons = read_polygons(geopandas.GeoSeries(shapes, crs=source), crs)
    found = PolygonsOnGrid(polygons, grid, crs).of_rows(np.arange(np.prod(grid.shape)))
    return np.bincount(found.regions, found.shares * cell_hectares(grid, crs, found.rows))


@pytest.mark.parametrize("crs", GRIDS)
def test_shares_of_true_areas_add_up_to_the_polygon(crs):
    expected = list(map(geodesic_hectares, SHAPES))
    np.testing.assert_allclose(hectares_in(SHAPES, GRIDS[crs], crs), expected, rtol=2e-4)


@pytest.mark.parametrize("west", [-180, 0])
def test_a_polygon_may_cross_the_edge_of_a_global_grid(west):
    shapes = [shapely.box(170.3, 10.2, 190.4, 30.1), shapely.box(-5.5, -60, 7.7, -50.5)]
    found = hectares_in(shapes, Grid((1, 0, west, 0, -1, 90), (180, 360)), "EPSG:4326")
    np.testing.assert_allclose(found, list(map(geodesic_hectares, shapes)), rtol=1e-5)


def centred(width, height, shape=(120, 240)):
    return Grid((2 * width / shape[1], 0, -width, 0, -2 * height / shape[0], height), shape)


WORLDS = {
    "EPSG:4326": Grid((1.5, 0, -0.75, 0, -1.5, 90.75), (121, 240)),  # with cells on the poles
    "EPSG:6933": centred(17_367_530.45, 7_342_230.14),
    "+proj=cea +lon_0=150 +datum=WGS84": centred(20_037_508.35, 6_363_885.34),
    "+proj=sinu +datum=WGS84": centred(20_037_508.35, 10_001_965.73, (600, 1200)),
    "EPSG:6931": centred(9e6, 9e6, (200, 200)),
    "+proj=ob_tran +o_proj=longlat +o_lat_p=39 +lon_0=18 +datum=WGS84": centred(180, 90),
}
AWKWARD = [
    shapely.box(170, 10, 195, 20) - shapely.box(178, 12, 183, 15),
    shapely.box(-40, 20, -20, 45),
    shapely.box(-180, 70, 180, 90),
    shapely.box(-180, 30, 180, 90) - shapely.box(-20, 50, 40, 60),
]


@pytest.mark.parametrize("crs", WORLDS)
def test_areas_are_right_across_the_date_line_round_a_pole_and_at_a_projections_edge(crs):
    def band(west, south, east, north):
        heights = pyproj.Proj("+proj=cea +datum=WGS84")([0, 0], [south, north])[1]
        return np.radians(east - west) * 6_378_137 * np.ptp(heights) / 1e4

    expected = [
        band(*shape.bounds) - sum(band(*hole.bounds) for hole in shape.interiors)
        for shape in AWKWARD
    ]
    # On a rotated pole the ellipsoid is turned too, and cut cells on a curved edge count less well.
    slack = 1e-2 if "ob_tran" in crs or "sinu" in crs else 1e-4
    found = hectares_in(AWKWARD, WORLDS[crs], pyproj.CRS(crs).to_wkt())
    np.testing.assert_allclose(found, expected, rtol=slack)
    ring = shapely.Point(0, 0).buffer(1e6, 64) - shapely.Point(1e4, 0).buffer(3e5, 64)
    found = hectares_in([ring], WORLDS[crs], pyproj.CRS(crs).to_wkt(), "EPSG:6931")
    assert found == pytest.approx(ring.area / 1e4, rel=max(slack, 1e-3))


def test_the_whole_ocean_masks_a_local_map_and_polygons_keep_their_levels_of_index():
    island = geopandas.GeoSeries([shapely.box(4.9e5, 4.9e6, 500_250, 5.1e6)], crs=placed.UTM)
    island = island.segmentize(100).to_crs(4326)[0]
    index = pd.MultiIndex.from_tuples([("a", "sea"), ("a", "land")], names=["state", "kind"])
    shapes = geopandas.GeoSeries([shapely.box(-180, -78, 180, 90) - island, island], index, 4326)
    prediction = placed.predict(placed.quick(crs=placed.UTM), placed.raster_table())
    totals = shapes.to_frame("shape").join(prediction.aggregate(shapes, weights="area"))
    np.testing.assert_allclose(totals["total"] / totals["mean"], [17.5, 12.5], rtol=2e-3)


def test_totals_by_area_count_cut_cells_by_their_share():
    prediction = placed.predict(placed.quick(crs=placed.UTM), placed.raster_table())
    region = geopandas.GeoSeries(
        [shapely.box(500_000, 5_000_400, 500_125, 5_000_500)], crs=placed.UTM
    )
    expected = prediction.to_frame()["mean"][:2] @ [1, 0.25] / 0.9996**2
    total = prediction.aggregate(region, weights="area")["total"].item()
    assert total == pytest.approx(expected, rel=1e-5)


def test_an_area_needs_a_grid_and_a_crs():
    with pytest.raises(ValueError, match="regular grid"):
        placed.predict(placed.quick(crs=placed.UTM), placed.PLOTS).aggregate(weights="area")
    prediction = placed.predict(placed.quick(), placed.raster_table(crs=None))
    with pytest.raises(ValueError, match="Give crs"):
        prediction.aggregate(weights="area")
    with pytest.raises(ValueError, match="must be 'area'"):
        prediction.aggregate(weights="acres")
