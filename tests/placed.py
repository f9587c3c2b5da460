"""A small survey on the ground, and grids over it, for the tests of coordinates and maps."""

import numpy as np
import pandas as pd
import pyproj
import rasterio
import xarray as xr

import cnngp_jax as cn

UTM = "EPSG:32633"
_rng = np.random.default_rng(0)
PLOTS = pd.DataFrame(_rng.uniform(0, 600, (40, 2)) + np.array([5e5, 5e6]), columns=["x", "y"])
PLOTS["u"] = _rng.normal(size=40)
PLOTS["z"] = PLOTS["u"] + np.sin(PLOTS["y"] / 150) + np.cos(PLOTS["x"] / 90)
X, Y = 500_050 + 100.0 * np.arange(6), 5_000_450 - 100.0 * np.arange(5)
TRANSFORM = (100, 0, 500_000, 0, -100, 5_000_500)
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}
U = np.arange(30.0).reshape(5, 6) / 30


def convert(x, y, target, source=UTM):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def plots_in(crs, names=("x", "y")):
    moved = dict(zip(names, convert(PLOTS["x"], PLOTS["y"], crs), strict=True))
    return PLOTS[["u", "z"]].assign(**moved)


def quick(data=PLOTS, phi=0.002, **options):
    priors = cn.Priors(phi=phi, noise_ratio=0.1)
    options |= {"method": "conjugate", "neighbors": 4, "n_jobs": 1, "progress": False}
    return cn.fit("z ~ u", data, priors=priors, **options)


def predict(fit, data):
    return fit.predict(data, draws=20, n_jobs=1, progress=False)


def means(fit, data):
    prediction = fit.predict(data, draws=20, joint=False, n_jobs=1, progress=False)
    return prediction.to_frame()["mean"].to_numpy()


def utm_grid():
    mapping = ((), 0, {"crs_wkt": pyproj.CRS(UTM).to_wkt()})
    return xr.Dataset({"u": (("y", "x"), U)}, {"x": X, "y": Y, "spatial_ref": mapping})


def raster_table(transform=TRANSFORM, shape=(5, 6), crs=UTM):
    """As a raster's reader gives it."""
    (a, b, c, d, e, f), (row, column) = transform, np.indices(shape).reshape(2, -1) + 0.5
    table = pd.DataFrame({"x": a * column + b * row + c, "y": d * column + e * row + f})
    table["u"] = np.arange(len(table)) / len(table)
    table.attrs.update(coords=("x", "y"), crs=crs, grid={"transform": transform, "shape": shape})
    return table


def write_raster(path, values, cell, **more):
    """With its corner at that of `TRANSFORM`."""
    layout = {"crs": UTM, "transform": rasterio.Affine(cell, 0, 500_000, 0, -cell, 5_000_500)}
    (height, width), layout = values.shape, layout | {"dtype": values.dtype} | more
    with rasterio.open(path, "w", "GTiff", width, height, 1, **layout) as file:
        file.write(values, 1)
    return path
