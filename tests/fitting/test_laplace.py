"""The method without a chain, against dense algebra and against the chain."""

import dense
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import expit, softmax

import cnngp_jax as cn
from cnngp_jax._infer.laplace import normal

pytestmark = pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")

RNG, N = np.random.default_rng(0), 400
TABLE = dense.simulate(N + 60, phi=6).assign(
    v=RNG.standard_normal(N + 60), boat=np.arange(N + 60) % 15, year=np.arange(N + 60) % 4
)
ETA = 0.5 + TABLE["u"] / 2 + TABLE["w"]
BY_BOAT = RNG.normal(0, 0.6, (2, 15))[:, TABLE["boat"]]
TABLE = TABLE.assign(
    present=1 * (RNG.random(N + 60) < expit(2 * ETA - 1)),
    count=RNG.negative_binomial(3, 3 / (3 + np.exp(1 + ETA))),
    events=RNG.poisson(np.exp(5 + ETA)),
    mass=RNG.gamma(3, np.exp(ETA) / 3),
    share=RNG.beta(30 * expit(ETA / 2), 30 * expit(-ETA / 2)),
    wild=ETA + 0.5 * RNG.standard_t(3, N + 60),
    grouped=TABLE["z"]
    + BY_BOAT[0]
    + BY_BOAT[1] * TABLE["v"]
    + np.exp(TABLE["v"] / 2) * RNG.normal(0, 0.5, N + 60),
)
TABLE = TABLE.assign(
    catch=TABLE["mass"] * TABLE["present"], uneven=TABLE["z"] * np.exp(2 * TABLE["x"])
)
DATA, NEW = TABLE[:N], TABLE[N:]


def fit(formula, data=DATA, **options):
    return cn.fit(
        formula, data, **{"method": "laplace", "neighbors": 8, "progress": False} | options
    )


@pytest.mark.parametrize("factored", [0, 10_000])
def test_with_the_parameters_held_it_is_kriging(monkeypatch, factored):
    monkeypatch.setattr(normal, "_FACTORED", factored)
    data, priors = (
        DATA[:60],
        cn.Priors(sigma_sq=1, phi=6, tau_sq=0.2, by_name={"sigma_sq[1|boat]": 0.5}),
    )
    fitted = fit("z ~ u + (1 | boat)", data, priors=priors, neighbors=59)
    points, boat, design = (
        data[["x", "y"]].to_numpy(),
        data["boat"].to_numpy(),
        np.c_[np.ones(60), data["u"]],
    )
    signal = dense.covariance(points, points, 1, 6) + 0.5 * (boat[:, None] == boat)
    precision = np.linalg.inv(signal + 0.2 * np.eye(60))
    covariance = np.linalg.inv(design.T @ precision @ design)
    summary, sd = fitted.summary()[:2], np.sqrt(np.diag(covariance))
    assert np.abs(
        (summary["mean"] - covariance @ design.T @ precision @ data["z"]) / sd
    ).max() < 4.5 / np.sqrt(4000)
    assert np.abs(summary["sd"] / sd - 1).max() < 4.5 / np.sqrt(8000)
    signal += 1e6 * design @ design.T
    gain, frame = (
        signal @ np.linalg.inv(signal + 0.2 * np.eye(60)),
        fitted.predict(data, target="signal").to_frame(),
    )
    sd = np.sqrt(0.2 * np.diag(gain))
    assert np.abs((frame["mean"] - gain @ data["z"]) / sd).max() < 4.5 / np.sqrt(4000)
    assert np.abs(frame["sd"] / sd - 1).max() < 4.5 / np.sqrt(2 * 256)


@pytest.mark.long
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("present ~ u", {"family": "binomial"}),
        ("count ~ u", {"family": "negative_binomial"}),
        ("events ~ u", {"family": "poisson"}),
        ("share ~ u", {"family": "beta"}),
        ("wild ~ u", {"family": "student_t"}),
        ("grouped ~ u + (1 + v | boat)", {"noise": "~ v"}),
        ("uneven ~ u", {"nonstationary": True}),
        ("z + wild ~ u", {}),
        ("z ~ u", {"varying": "u", "time": "year"}),
        ("catch ~ u", {"family": "gamma", "hurdle": True}),
    ],
)
def test_it_is_near_the_chain(formula, options, tmp_path):
    fit(formula, **options).save(tmp_path / "fit.nc")
    quick, chain = (
        cn.load(tmp_path / "fit.nc"),
        fit(formula, **options, method="latent", chains=2, draws=500),
    )
    ours, theirs, response = quick.summary(), chain.summary(), formula.split()[0]
    gaps, errors = (
        (ours["mean"] - theirs["mean"]).abs() / theirs["sd"],
        3 / np.sqrt(theirs["ess_bulk"]),
    )
    coefficients = gaps.index.str.match(r"Intercept|u\b")
    assert np.all(gaps < np.where(coefficients, 0.5, 1) + errors)
    scores = [
        each.predict(NEW, response=response).score(NEW[response])["crps"] for each in (quick, chain)
    ]
    assert scores[0] == pytest.approx(scores[1], rel=0.04)
    widths = np.abs(np.log(ours["sd"] / theirs["sd"])[coefficients])
    # Two have a process that the data hardly show, which the check must notice.
    assert quick.check().loc["approximation", "passed"] == (
        "+ wild" not in formula and "time" not in options
    )
    assert "time" in options or widths.max() < np.log(2)


def test_a_search_that_stops_short_is_reported(monkeypatch):
    assert fit("z ~ u").check().loc["approximation", "passed"]
    monkeypatch.setattr("cnngp_jax._infer.laplace.search._MOST_STEPS", 0)
    with pytest.warns(cn.ReliabilityWarning, match="Run the chain"):
        check = fit("present ~ u", family="binomial").check().loc["approximation"]
    assert not check["passed"]
    assert "method='latent'" in check["remedy"]


def test_it_cross_validates_and_has_no_chains_to_extend():
    scores = cn.cross_validate(
        "z ~ u", DATA, method="laplace", folds=2, n_jobs=1, progress=False
    ).scores
    assert scores["crps"].idxmin() == "spatial model"
    with pytest.raises(ValueError, match="no chains to extend"):
        fit("z ~ u").extend(2000)


@pytest.mark.long
def test_the_parts_of_a_sum_keep_their_order():
    draws = fit("z ~ u", kernel="exponential + exponential").to_arviz()["posterior"]
    assert np.mean(np.asarray(draws["part2_phi"] > draws["part1_phi"])) > 0.97


def test_the_intercepts_sd_counts_the_tail_towards_long_ranges():
    """Against the dense GP on a grid of the decay and the variance."""
    data, decays = DATA[:150], np.geomspace(1e-3, 30, 60)
    laws = {"phi": dist.LogUniform(1e-3, 30.0), "sigma_sq": dist.LogNormal(1.0, 2.5)}
    summary = fit("z ~ u", data, priors=cn.Priors(**laws, tau_sq=0.2), neighbors=25).summary()
    points, columns = data[["x", "y"]].to_numpy(), np.c_[np.ones(150), data[["u", "z"]]]
    logs, heights, variances = np.linspace(-3, 10, 130), [], []
    for phi in decays:
        sizes, axes = np.linalg.eigh(dense.covariance(points, points, 1, phi))
        for log in logs:
            diagonal, turned = np.exp(log) * sizes + 0.2, axes.T @ columns
            root = np.linalg.cholesky(products := turned.T @ (turned / diagonal[:, None]))
            fitted = (
                np.log(diagonal).sum() + 2 * np.log(root.diagonal()[:2]).sum() + root[2, 2] ** 2
            )
            heights.append(-(fitted + ((log - 1) / 2.5) ** 2) / 2)
            variances.append(np.linalg.inv(products[:2, :2])[0, 0])
    shares = softmax(heights)
    assert shares @ variances > 4 * variances[np.argmax(heights)]
    assert summary.loc["Intercept", "sd"] == pytest.approx(np.sqrt(shares @ variances), rel=0.3)


@pytest.mark.long
def test_as_a_pilot_it_shortens_the_warmup_only_where_it_is_trusted():
    points = np.tile(np.random.default_rng(1).random((150, 2)), (5, 1))
    table = dense.simulate(150, points=points[:150], phi=5).iloc[np.arange(750) % 150]
    root = np.linalg.cholesky(dense.covariance(points[:150], points[:150], 1, 8))
    fresh, noise = np.random.default_rng(2).standard_normal((2, 5, 150))
    table = table.assign(year=np.arange(750) // 150, still=table["z"] + 0.4 * noise.ravel())
    table = table.assign(moving=table["still"] + (fresh @ root.T).ravel())
    lengths = [
        fit(
            f"{y} ~ u", table, time="year", method="latent", max_draws=50
        )._record.continuation.run.warmup
        for y in ("moving", "still")
    ]
    assert lengths[0] < 500 <= lengths[1]
