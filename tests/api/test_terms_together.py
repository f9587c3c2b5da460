"""Any terms go with any others, and with several responses: against dense algebra and NUTS."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy.linalg import block_diag

import cnngp_jax as cn

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")]

RNG, N = np.random.default_rng(0), 36
TABLE = dense.simulate(N + 8).assign(v=RNG.standard_normal(N + 8), year=np.arange(N + 8) % 3)
TABLE = TABLE.assign(
    boat=[*"abcd" * (N // 4), *"aabnnnmm"], second=TABLE["w"] + RNG.standard_normal(N + 8)
)
TABLE = TABLE.assign(
    cod=RNG.poisson(np.exp(1 + TABLE["w"] / 2)), hake=RNG.poisson(np.exp(0.5 + TABLE["second"] / 3))
)
DATA, NEW = TABLE[:N], TABLE[N:]
CENTRED = (TABLE["v"] - DATA["v"].mean()).to_numpy()


def fit(formula, data=DATA, **options):
    return cn.fit(formula, data, **{"neighbors": N - 1, "chains": 2, "progress": False} | options)


def of_slopes(first, second, correlation):
    """The covariance that (1 + v | boat) adds between all rows."""
    cross, weights = (
        correlation * np.sqrt(first * second),
        np.column_stack([np.ones(len(TABLE)), CENTRED]),
    )
    boat = TABLE["boat"].to_numpy(str)
    return (
        weights @ np.array([[first, cross], [cross, second]]) @ weights.T * (boat[:, None] == boat)
    )


def assert_is_kriging(predictions, covariance, noise, design, y):
    """`y` has gaps at the new rows, which `predictions` follow. beta is flat."""
    seen = np.isfinite(y)
    covariance = covariance + 1e6 * design @ design.T
    weights = np.linalg.solve(
        covariance[seen][:, seen] + np.diag(noise[seen]), covariance[seen][:, ~seen]
    )
    mean, posterior = (
        weights.T @ y[seen],
        covariance[~seen][:, ~seen] - covariance[~seen][:, seen] @ weights,
    )
    draws, sd = np.hstack([each.draws() for each in predictions]), np.sqrt(np.diag(posterior))
    frame, error = pd.concat([each.to_frame() for each in predictions]), 4.5 / np.sqrt(400)
    assert np.abs((frame["mean"] - mean) / sd).max() < error
    assert np.abs(frame["sd"] / sd - 1).max() < error / np.sqrt(2)
    assert np.abs((np.cov(draws.T) - posterior) / np.outer(sd, sd)).max() < error


@pytest.mark.parametrize(("bar", "correlation"), [("|", -0.7), ("||", 0)])
def test_random_slopes_predict_old_and_new_groups_as_dense_algebra_does(bar, correlation):
    held = {"sigma_sq[1|boat]": 0.8, "sigma_sq[v|boat]": 1.5}
    held |= {"correlation[1, v|boat]": correlation} if correlation else {}
    fitted = fit(
        f"z ~ u + (1 + v {bar} boat)", priors=cn.Priors(sigma_sq=1, phi=4, tau_sq=0.3, by_name=held)
    )
    prediction = fitted.predict(NEW, target="signal", unseen="new", neighbors=N + 7, draws=1000)
    points, design = (
        TABLE[["x", "y"]].to_numpy(),
        np.column_stack([np.ones(len(TABLE)), TABLE["u"]]),
    )
    covariance = dense.covariance(points, points, 1, 4) + of_slopes(0.8, 1.5, correlation)
    y = TABLE["z"].where(TABLE.index < N).to_numpy()
    assert_is_kriging([prediction], covariance, np.full(len(y), 0.3), design, y)
    effects = fitted.to_arviz(log_likelihood=True)["posterior"]["1+v|boat"]
    assert effects.shape[2:] == (4, 2)
    assert effects["level[boat]"].to_numpy().tolist() == list("abcd")


def test_two_responses_with_time_slopes_groups_and_noise_equal_dense_algebra():
    held = {"loading[second, z]": 0.6}
    for name, size in (("z", 1.0), ("second", 0.5)):
        own = {
            "sigma_sq": size,
            "sigma_sq[u]": size / 4,
            "sigma_sq[space-time]": size / 2,
            "phi_time[space-time]": 0.5,
        }
        own |= {
            "sigma_sq[1|boat]": size,
            "sigma_sq[v|boat]": 0.4,
            "correlation[1, v|boat]": 0.3,
            "noise[v]": size,
        }
        held |= {f"{key}[{name}]": value for key, value in own.items()}
    options = {
        "varying": "u",
        "time": "year",
        "noise": "~ v",
        "priors": cn.Priors(phi=4, tau_sq=0.3, by_name=held),
    }
    fitted = fit("z + second ~ u + (1 + v | boat)", **options)
    asked = {"target": "signal", "unseen": "new", "neighbors": N + 7, "draws": 1000}
    predictions = [fitted.predict(NEW, response=name, **asked) for name in ("z", "second")]
    visits, u = TABLE[["x", "y", "year"]].to_numpy(), TABLE["u"].to_numpy()
    lasting, passing = (
        dense.covariance(visits[:, :2], visits[:, :2], 1, 4),
        dense.space_time_covariance(visits, visits, 1, 4, 0.5),
    )
    own = [
        size * (lasting * np.outer(u, u) / 4 + passing / 2) + of_slopes(size, 0.4, 0.3)
        for size in (1.0, 0.5)
    ]
    covariance = np.kron([[1, 0.6], [0.6, 0.86]], lasting) + block_diag(*own)
    design, y = (
        np.kron(np.eye(2), np.column_stack([1 + 0 * u, u])),
        TABLE[["z", "second"]].to_numpy(copy=True),
    )
    y[N:] = np.nan
    assert_is_kriging(
        predictions, covariance, 0.3 * np.exp(np.r_[CENTRED, CENTRED / 2]), design, y.T.ravel()
    )


def test_two_counts_with_random_slopes_have_the_posterior_that_nuts_finds(x64):
    variance, loading, names = dist.Gamma(3.0, 10.0), dist.Normal(0, 0.7), ("cod", "hake")
    spreads = [f"sigma_sq{term}[{name}]" for term in ("", "[1|boat]", "[v|boat]") for name in names]
    by_name = dict.fromkeys(spreads, variance) | {"loading[hake, cod]": loading}
    data = DATA.assign(hake=DATA["hake"].mask(DATA.index % 5 == 0))
    priors = cn.Priors(beta=dist.Normal(0, 2), phi=dist.Uniform(1, 10), by_name=by_name)
    summary = fit(
        "cod + hake ~ u + (1 + v | boat)", data, family="poisson", priors=priors, draws=2000
    ).summary()
    apart, boat = dense.cdist(DATA[["x", "y"]], DATA[["x", "y"]]), np.arange(N) % 4

    def model():
        def standard(name, *shape):
            return numpyro.sample(name, dist.Normal().expand(shape))

        sd, shared = {name: numpyro.sample(name, variance) ** 0.5 for name in spreads}, 0
        for name in names:
            root = jnp.linalg.cholesky(
                jnp.exp(-numpyro.sample(f"phi[{name}]", dist.Uniform(1, 10)) * apart)
            )
            w = sd[f"sigma_sq[{name}]"] * root @ standard(f"w {name}", N)
            r, z = (
                numpyro.sample(f"correlation[1, v|boat][{name}]", dist.Uniform(-1, 1)),
                standard(f"z {name}", 2, 4)[:, boat],
            )
            eta = numpyro.sample(f"Intercept[{name}]", dist.Normal(0, 2)) + w + shared
            eta += (
                numpyro.sample(f"u[{name}]", dist.Normal(0, 2)) * DATA["u"].to_numpy()
                + sd[f"sigma_sq[1|boat][{name}]"] * z[0]
            )
            eta += (
                sd[f"sigma_sq[v|boat][{name}]"]
                * (r * z[0] + jnp.sqrt(1 - r**2) * z[1])
                * CENTRED[:N]
            )
            seen = data[name].notna().to_numpy()
            numpyro.sample(
                name, dist.Poisson(jnp.exp(eta[seen])), obs=data[name].to_numpy()[seen].astype(int)
            )
            if name == "cod":
                shared = numpyro.sample("loading[hake, cod]", loading) * w

    mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    theirs = np.stack([mcmc.get_samples(True)[name] for name in summary.index], axis=-1)
    error = np.sqrt(1 / summary["ess_bulk"] + 1 / effective_sample_size(theirs).clip(1, 2000))
    assert summary["ess_bulk"].min() > 300
    assert np.all(np.abs(summary["mean"] - theirs.mean(axis=(0, 1))) < 4.5 * error * summary["sd"])
    assert np.all(np.abs(summary["sd"] / theirs.std(axis=(0, 1)) - 1) < 4.5 * error)


def test_a_hurdle_of_two_responses_has_every_result(tmp_path):
    options = {"family": "negative_binomial", "hurdle": True, "nonstationary": True, "noise": "~ v"}
    fitted = fit("cod + hake ~ u + (1 | boat)", **options, neighbors=5, warmup=120, draws=60)
    fitted.save(tmp_path / "fit.nc")
    longer = cn.load(tmp_path / "fit.nc").extend(80, progress=False)
    assert {"share of zeros[cod]", "share of zeros[hake]"} < set(longer.check().index)
    found = longer.to_arviz(log_likelihood=True)
    np.testing.assert_array_equal(found["observed_data"]["y"], np.r_[DATA["cod"], DATA["hake"]])
    assert np.isfinite(found["log_likelihood"]["y"]).all()
    for name in ("cod", "hake"):
        whole, chance, amount = (
            longer.predict(DATA, response=name, target=each).to_frame()["mean"]
            for each in ("y", "presence", "positive")
        )
        np.testing.assert_allclose(whole, chance * amount, rtol=1e-3)
        assert abs(chance.mean() - np.mean(DATA[name] > 0)) < 4.5 * np.sqrt(0.25 / N)
