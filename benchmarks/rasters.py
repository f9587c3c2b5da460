"""From plots and rasters: the time and memory of large maps, and focal means on bcef.

python benchmarks/rasters.py DATA [large scales bcef] [--sides 3162 10000] [--draws 500]
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import combinations
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from datasets import load

import cnngp_jax as cn
from cnngp_jax._data.places.crs import WGS84, reproject
from cnngp_jax._data.places.grids import Grid
from cnngp_jax._io.writing.geotiff import tiled_geotiff
from cnngp_jax._options import ModelOptions
from cnngp_jax._parts.settling import Settling

CRS, WEST, NORTH, EXTENT, PLOTS = "EPSG:32610", 4e5, 5.3e6, 3e5, 5000
CANDIDATES = (0.015, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0)  # km
# The child's own peak, since that of `getrusage` starts from its parent's.
_WEIGHED = """import atexit, re
atexit.register(lambda: print(re.findall(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[0]))
from cnngp_jax._cli.main import main; main()"""


def waves(plane: np.ndarray, seed: int, length: float) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return np.sin(plane @ rng.normal(0, 1 / length, (2, 6)) + rng.uniform(0, 7, 6)).sum(axis=1) / 2


def write_raster(path: Path, grid: Grid, crs: str, seed: int) -> None:
    with tiled_geotiff(path, grid, crs, [path.stem]) as file:
        for window in grid.whole.tiles(1024):
            values = waves(reproject(grid.centers(window), crs, CRS), seed, 2000)
            file.write(values.reshape(1, *window.shape).astype(np.float32), window=window.ranges)


def large(arguments: argparse.Namespace) -> None:
    """5,000 plots in degrees, a second raster in degrees, and 40 counties, over 300 km."""
    out, rng = arguments.scratch, np.random.default_rng(0)
    plane = np.add([WEST, NORTH], rng.random((PLOTS, 2)) * [EXTENT, -EXTENT])
    rest = sum(waves(plane, seed, 3e4 / 3**seed) / 1.7**seed for seed in range(4))
    plots = pd.DataFrame(reproject(plane, CRS, WGS84), columns=["lon", "lat"])
    plots["agb"] = rng.normal(200 + 40 * waves(plane, 8, 2000) + 30 * rest, 15)
    write_raster(out / "dem.tif", Grid((0.002, 0, -124.5, 0, -0.002, 48), (1500, 2200)), WGS84, 9)
    box = shapely.box(WEST, NORTH - EXTENT, WEST + EXTENT, NORTH)
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(plane[:40])))
    counties = {"name": range(40), "geometry": shapely.intersection(cells, box)}
    geopandas.GeoDataFrame(counties, crs=CRS).to_file(out / "counties.gpkg")
    for side in arguments.sides:
        grid = Grid((EXTENT / side, 0, WEST, 0, -EXTENT / side, NORTH), (side, side))
        write_raster(out / "ndvi.tif", grid, CRS, 8)
        if not (out / "fit.nc").exists():
            given = {"ndvi": out / "ndvi.tif", "elev": out / "dem.tif"}
            options = {"crs": WGS84, "covariates": given, "progress": False}
            cn.fit("agb ~ ndvi + elev", plots, ("lon", "lat"), **options).save(out / "fit.nc")
        words = (
            "predict fit.nc --covariate ndvi=ndvi.tif --covariate elev=dem.tif --out map.tif "
            "--polygons counties.gpkg --regions name --weights area --regions-out totals.csv "
            f"--draws {arguments.draws}"
        )
        began, command = time.perf_counter(), [sys.executable, "-c", _WEIGHED, *words.split()]
        said = subprocess.run(command, cwd=out, check=True, stdout=subprocess.PIPE).stdout
        seconds, peak = time.perf_counter() - began, int(said.split()[-1]) * 1024e-9
        print(f"{side:,} by {side:,}: {seconds:.0f} s, {peak:.2f} GB")
        print(pd.read_csv(out / "totals.csv").filter(regex="total|covered")[:3], flush=True)


def formula(sds: tuple[float, ...]) -> str:
    return " + ".join(["FCH ~ PTC", *(f"focal(PTC, {sd})" for sd in sds)])


def scales(arguments: argparse.Namespace) -> tuple[float, ...]:
    """Of the sets of up to three, that whose trend best predicts hexagons of the fitting rows."""
    data, errors = load("bcef", arguments.data), {}
    options = ModelOptions(formula(CANDIDATES), data.train, covariates=_cover(data))
    table = Settling().settle(options)[0].data
    folds = list(cn.HexagonalKFold(5, hexagons=10).split(table[["x", "y"]].to_numpy()))
    for sds in (sds for count in range(4) for sds in combinations(CANDIDATES, count)):
        matrix = np.c_[np.ones(len(table)), table[formula(sds)[6:].split(" + ")]]
        y, squares = table["FCH"].to_numpy(), 0.0
        for kept, held in folds:
            beta = np.linalg.lstsq(matrix[kept], y[kept])[0]
            squares += np.sum((y[held] - matrix[held] @ beta) ** 2)
        errors[sds] = np.sqrt(squares / len(y))
    best = sorted(errors, key=errors.__getitem__)
    print({sds: round(errors[sds], 3) for sds in [(), *best[:4]]}, flush=True)
    return best[0]


def _cover(data) -> dict[str, pd.DataFrame]:
    """Tree cover is known everywhere. No held-out height is in it."""
    return {"PTC": pd.concat([data.train, data.test])[["x", "y", "PTC"]]}


def bcef(arguments: argparse.Namespace) -> None:
    data = load("bcef", arguments.data)
    data, began = data._replace(formula=formula(scales(arguments))), time.perf_counter()
    fit = data.fit(covariates=_cover(data), trend="least_squares")
    prediction = fit.predict(data.test, covariates=_cover(data), progress=False)
    print(fit, f"{time.perf_counter() - began:.0f} s", fit.timings, sep="\n")
    for scores in (prediction.score, prediction.baseline_score):
        print(scores(data.test["FCH"]).round(3).to_dict(), flush=True)


def main() -> None:
    cases = {each.__name__: each for each in (large, scales, bcef)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=["large", "bcef"])
    parser.add_argument("--sides", type=int, nargs="+", default=[3162, 10_000])
    parser.add_argument("--draws", type=int, default=500)
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as scratch:
        namespace = argparse.Namespace(scratch=Path(scratch))
        arguments = parser.parse_intermixed_args(namespace=namespace)
        for name in arguments.cases:
            cases[name](arguments)


if __name__ == "__main__":
    main()
