import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro.contrib.control_flow import scan

import cnngp_jax as cn
from cnngp_jax.kernels import Exponential

RNG = np.random.default_rng(0)
OLD, NEW, W = RNG.random((10, 2)), np.array([[0.5, 0.5], [0.55, 0.5]]), RNG.normal(size=(2, 10))
FITTED = (cn.build_geometry(OLD, 9), OLD[:, 0], W)


def series(geometry, x, y=None):
    slope, phi = numpyro.sample("slope", dist.Normal()), numpyro.sample("phi", dist.Exponential())

    def step(last, _):
        w = numpyro.sample("w", cn.CNNGP(geometry, Exponential(phi=phi), slope * x + last / 2))
        return w, w

    w = scan(step, jnp.zeros(len(x)), None, length=2)[1]
    numpyro.sample("y", dist.Normal(w, 0.5), obs=y)


def test_fields_in_scan_are_drawn_given_their_posterior_draws():
    shape = (2, 1500)
    samples = {
        "slope": np.full(shape, 2.0),
        "phi": np.full(shape, 3.0),
        "w": np.tile(W, (*shape, 1, 1)),
    }
    found = cn.SpatialPredictive(series, samples, FITTED)(
        jax.random.key(0), cn.build_geometry(NEW), NEW[:, 0]
    )
    assert {name: x.shape for name, x in found.items()} == dict.fromkeys("wy", (*shape, 2, 2))
    joint, mixing = (
        dense.covariance(*[np.vstack([OLD, NEW])] * 2, 1, 3),
        np.array([[1, 0], [0.5, 1]]),
    )
    weights = np.linalg.solve(joint[:10, :10], joint[:10, 10:])
    mean = mixing @ (2 * NEW[:, 0] + (np.linalg.solve(mixing, W) - 2 * OLD[:, 0]) @ weights)
    covariance = (
        np.kron(mixing @ mixing.T, joint[10:, 10:] - joint[10:, :10] @ weights) + np.eye(4) / 4
    )
    draws, error = found["y"].reshape(-1, 4), np.sqrt(2 / 3000)
    np.testing.assert_allclose(draws.mean(axis=0), mean.ravel(), atol=4 * error)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=4 * error * covariance.max())


def test_plates_keep_their_members_and_effects_of_rows_must_be_redrawn():
    def model(geometry):
        with numpyro.plate("kinds", 2):
            numpyro.sample("w", cn.CNNGP(geometry, Exponential()))
        numpyro.sample("own", dist.Normal().expand([geometry.n_sites]))

    samples, some = (
        {"w": np.tile(W, (3, 1, 1)), "own": np.zeros((3, 10))},
        cn.build_geometry(OLD[4:8]),
    )
    with pytest.raises(ValueError, match=r"redraw=\['own'\]"):
        cn.SpatialPredictive(model, samples, FITTED[:1])(jax.random.key(0), some)
    found = cn.SpatialPredictive(model, samples, FITTED[:1], redraw="own")(jax.random.key(0), some)
    np.testing.assert_allclose(found["w"], samples["w"][..., 4:8], rtol=1e-6)
    assert len(np.unique(found["own"])) == 12
    with pytest.raises(ValueError, match="no draws of 'own'"):
        cn.SpatialPredictive(model, {"w": samples["w"]}, FITTED[:1])
    with pytest.raises(ValueError, match="model_args of the fit"):
        cn.SpatialPredictive(model, samples, [some])


def test_draws_become_maps_totals_and_scores(tmp_path):
    grid = pd.MultiIndex.from_product([[2020, 2024], range(3), range(4)], names=["year", "y", "x"])
    rows, draws = grid.to_frame(index=False), RNG.gamma(2, size=(2, 100, 24))
    draws[..., [0, 12]] = np.nan
    prediction, flat = (
        cn.Prediction.from_draws(draws, rows, time="year", name="mass"),
        draws.reshape(200, 24),
    )
    frame = prediction.to_frame(above=[2])
    np.testing.assert_allclose(frame["upper"], np.quantile(flat, 0.975, 0, method="inverted_cdf"))
    np.testing.assert_allclose(frame["above_2"][1:12], np.mean(flat > 2, axis=0)[1:12])
    sums = 5 * np.nansum(flat.reshape(200, 2, 12), axis=2)
    np.testing.assert_allclose(prediction.aggregate(weights=5)["total"], sums.mean(axis=0))
    change = prediction.change(2020, 2024, weights=5).iloc[0]
    assert change["total_sd"] == pytest.approx(np.diff(sums).std(), rel=0.01)
    crps = np.abs(flat - 1).mean(axis=0) - np.abs(flat - flat[:, None]).mean(axis=(0, 1)) / 2
    assert prediction.score(np.ones(24))["crps"] == pytest.approx(np.nanmean(crps))
    prediction.save(tmp_path / "map.nc")
    with xr.open_dataset(tmp_path / "map.nc") as saved:
        means = saved["mean"].sortby("y").transpose("year", "y", "x")
        np.testing.assert_allclose(np.ravel(means), flat.mean(axis=0), rtol=1e-6)
    with pytest.raises(ValueError, match=r"\(draws, 24\)"):
        cn.Prediction.from_draws(flat.T, rows)
