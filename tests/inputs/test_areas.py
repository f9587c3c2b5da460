"""True areas of cells and their shares in polygons, against geodesic areas."""

import geopandas
import numpy as np
import placed
import pyproj
import pytest
import shapely

from cnngp_jax._geometry.grids import Grid
from cnngp_jax._inputs.regions.cell_shares import PolygonsOnGrid, cell_hectares
from cnngp_jax._inputs.regions.polygons import read_polygons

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
    # A share is of the cell in degrees, whose halves differ in area.
    np.testing.assert_allclose(found, list(map(geodesic_hectares, shapes)), rtol=1e-3)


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
