"""The paper's analysis of GEDI biomass in Maine, from two GeoTIFFs to a map without gaps.

    python benchmarks/gedi.py BIOMASS.tif COVER.tif
    python benchmarks/gedi.py --stand-in

The rasters must share one grid in metres; biomass is in Mg/ha and canopy cover in percent.
--stand-in first SIMULATES two such rasters. Its results say nothing about Maine.
"""

import argparse
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import rasterio
from datasets import grid_field
from pyproj import CRS
from scipy import ndimage, special

import cnngp_jax as cn

PIXELS, GAPS = 86_802, 17_026
# The paper's estimates under the NNGP, with phi per km.
PAPER = {"Intercept": 26.31, "cover": 0.96, "sigma_sq": 920.94, "tau_sq": 373.42, "phi": 0.26}
CLUSTERINGS = {"anchored": cn.Anchored(), "leader": cn.Leader(4.0), "exact": cn.Exact()}


def write_stand_in(folder: Path) -> list[Path]:
    """A made-up region with the paper's counts of pixels, and gaps between crossing tracks."""
    rng, shape = np.random.default_rng(0), (480, 340)
    row, column = np.indices(shape)
    outline = ndimage.gaussian_filter(grid_field(shape, 0.02, rng), 8)
    outward = np.hypot(row / 240 - 1, column / 170 - 1) + 0.1 * outline
    inside = outward <= np.sort(outward, axis=None)[PIXELS - 1]
    density = sum(
        rng.random(1000)[np.round(row + slope * column).astype(int) + 250] for slope in (-0.6, 0.6)
    )
    density += 0.2 * rng.standard_normal(shape)
    seen = inside & (density > np.sort(density[inside])[GAPS - 1])
    cover = 100 * special.expit(1.2 + 1.3 * grid_field(shape, 0.15, rng))
    biomass = PAPER["Intercept"] + PAPER["cover"] * cover
    biomass += np.sqrt(PAPER["sigma_sq"]) * grid_field(shape, PAPER["phi"], rng)
    biomass += np.sqrt(PAPER["tau_sq"]) * rng.standard_normal(shape)
    transform = rasterio.Affine(1000, 0, 330_000, 0, -1000, 5_260_000)
    options = {"crs": "EPSG:32619", "transform": transform, "dtype": "float32", "nodata": np.nan}
    paths = [folder / f"simulated-{name}.tif" for name in ("biomass", "cover")]
    for path, values, known in zip(paths, (biomass, cover), (seen, inside), strict=True):
        with rasterio.open(path, "w", "GTiff", shape[1], shape[0], 1, **options) as raster:
            raster.write(np.where(known, values, np.nan), 1)
    return paths


def read_pixels(biomass_path: Path, cover_path: Path) -> tuple[pd.DataFrame, CRS]:
    """With the paper's cleaning: no cover above 100%, and no biomass above 350 Mg/ha."""
    biomass, cover = cn.read_table(biomass_path), cn.read_table(cover_path)
    crs = biomass.attrs.get("crs")
    if crs != cover.attrs.get("crs") or not biomass[["x", "y"]].equals(cover[["x", "y"]]):
        raise SystemExit("The two rasters must have the same cells and CRS. Resample one first.")
    if not crs or CRS(crs).axis_info[0].unit_name != "metre":
        raise SystemExit("The rasters must be in a projected CRS in metres.")
    mass, share = (table.drop(columns=["x", "y"]).iloc[:, 0] for table in (biomass, cover))
    pixels = biomass[["x", "y"]].assign(biomass=mass.where(mass <= 350), cover=share)
    return pixels[share <= 100], CRS(crs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rasters", type=Path, nargs="*")
    parser.add_argument("--stand-in", action="store_true")
    parser.add_argument("--clusterings", nargs="+", choices=CLUSTERINGS, default=list(CLUSTERINGS))
    parser.add_argument("--chains", type=int, default=3)
    parser.add_argument("--min-ess", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results/gedi")
    arguments = parser.parse_args()
    if len(arguments.rasters) != (0 if arguments.stand_in else 2):
        parser.error("give a biomass and a cover raster, or --stand-in")
    arguments.out.mkdir(parents=True, exist_ok=True)
    label = "simulated-" if arguments.stand_in else ""
    pixels, crs = read_pixels(*(arguments.rasters or write_stand_in(arguments.out)))
    known = pixels.dropna()
    train, test = next(cn.HexagonalKFold(5, hexagons=30).split(known))
    if arguments.stand_in:
        print(f"SIMULATED STAND-IN, not GEDI data. The truth is {PAPER}.")
    print(f"{len(pixels):,} pixels: {len(train):,} fitted, {len(test):,} held out")
    variance = dist.InverseGamma(2, 600)
    priors = cn.Priors(phi=dist.Uniform(0.01e-3, 3e-3), sigma_sq=variance, tau_sq=variance)
    for name in arguments.clusterings:
        fit = cn.fit(
            "biomass ~ cover",
            known.iloc[train],
            crs=crs,
            neighbors=20,
            clustering=CLUSTERINGS[name],
            priors=priors,
            chains=arguments.chains,
            warmup=200,
            draws=300,
            min_ess=arguments.min_ess,
            n_jobs=arguments.jobs,
            progress=False,
        )
        prediction = fit.predict(pixels, calibrate=False, n_jobs=arguments.jobs, progress=False)
        prediction.save(arguments.out / f"{label}map-{name}.tif")
        summary = fit.summary()
        summary.loc["phi", ["mean", "sd", "lower", "upper"]] *= 1000  # per km
        scores = prediction.score(known["biomass"].iloc[test].reindex(pixels.index))
        print(f"\n{name}", summary.round(3), fit.clustering_cost().to_dict(), sep="\n")
        print(scores.round(3).to_dict(), pd.Series(fit.timings).round().to_dict(), flush=True)


if __name__ == "__main__":
    main()
