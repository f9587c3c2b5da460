"""Every likelihood from a table to a saved fit, a map, totals and checks; and what is refused."""

import field
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import cnngp_jax as cn

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TABLE = field.survey(700)
DATA, NEW = TABLE[:600], TABLE[600:]
QUICK = {"method": "laplace", "neighbors": 8, "progress": False}
SHORT = {"chains": 1, "warmup": 200, "draws": 300, "neighbors": 8, "progress": False}


@pytest.mark.long
@pytest.mark.parametrize("run", [QUICK, SHORT], ids=["laplace", "chain"])
@pytest.mark.parametrize("name", field.CASES)
def test_it_recovers_the_truth_and_predicts(name, run, tmp_path):
    response, options, truth, _ = field.CASES[name]
    terms = " + (1 | boat)" * (name in ("own added", "ordinal", "limits"))
    cn.fit(f"{response} ~ u{terms}", DATA, **options, **run).save(tmp_path / "fit.nc")
    own = options["family"] if isinstance(options.get("family"), cn.Family) else None
    fit = cn.load(tmp_path / "fit.nc", family=own)
    truth = pd.Series({"u": 0.7} | truth)
    rows = fit.summary().loc[truth.index]
    assert np.all(np.abs(rows["mean"] - truth) < 4 * rows["sd"])
    prediction = fit.predict(NEW, draws=2000)
    frame, draws = prediction.to_frame(), prediction.draws()
    assert (
        np.mean((draws >= frame["lower"].to_numpy()) & (draws <= frame["upper"].to_numpy())) > 0.94
    )
    total = prediction.aggregate(weights=1).iloc[0]
    assert abs(draws.sum(axis=1).mean() - total["total"]) < 0.3 * total["total_sd"]
    signal = fit.predict(NEW, target="signal").to_frame()["mean"]
    # Imperfect detection says so little of the field that it need only add to the covariate.
    least = stats.spearmanr(NEW["u"], NEW["eta"])[0] if name == "occupancy" else 0.8
    assert stats.spearmanr(signal, NEW["eta"])[0] > least
    assert np.isfinite([fit.waic()["waic"], *fit.check()["figure"]]).all()
    assert name == "weights" or stats.kstest(fit.residuals()["residual"], "norm").pvalue > 0.001


def test_limits_as_text_in_a_file_are_those_of_flags(tmp_path):
    table = DATA[:200].assign(amount=DATA["amount"].round(2).clip(lower=1.5))
    table = table.assign(below=table["amount"] == 1.5)
    flagged = cn.fit("log(amount) ~ u", table, below="below", **QUICK)
    text = table["amount"].map("{:.2f}".format).str.replace(".", ",").mask(table["below"], "< 1,5")
    table.assign(amount=text).to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    written = cn.fit("log(amount) ~ u", cn.read_table(tmp_path / "a.csv"), **QUICK)
    pd.testing.assert_frame_equal(written.summary(), flagged.summary(), rtol=1e-4)
    assert flagged.check().loc["pile at a limit", "passed"]
    assert flagged.predict(NEW, back_transform=True).to_frame()["mean"].min() < 1
    turned = cn.fit("I(-log(amount)) ~ u", table, below="below", **QUICK).summary()
    assert turned.loc["u", "mean"] == pytest.approx(-flagged.summary().loc["u", "mean"], abs=0.02)


def test_a_count_written_as_less_than_a_limit_is_below_it():
    counts = pd.Series(np.random.default_rng(0).poisson(np.exp(1 + DATA["eta"][:200])))
    tables = [
        DATA[:200].assign(n=counts.astype(str).mask(counts < 3, each)) for each in ("<3", "≤2")
    ]
    first, second = (cn.fit("n ~ u", each, family="poisson", **QUICK).summary() for each in tables)
    pd.testing.assert_frame_equal(first, second)
    assert abs(first.loc["u", "mean"] - 0.7) < 4 * first.loc["u", "sd"]


def test_a_level_that_is_wholly_below_the_limit_stays_there():
    table = DATA[:200].assign(clean=lambda t: t["boat"] == 0, low=lambda t: t["low"] | t["clean"])
    table = table.assign(z=table["z"].mask(table["low"], 0.2))
    fit = cn.fit("z ~ clean", table, below="low", **QUICK)
    means = fit.predict(table[table["clean"]]).to_frame()["mean"]
    assert -15 < means.mean() < 0


def test_cross_validation_scores_limits_by_their_chance_on_the_users_folds():
    table = DATA[:300].assign(area=np.resize(["north", None, "south"], 300))
    found = cn.cross_validate(
        "limited ~ u", table, folds="area", below="low", above="high", n_jobs=1, **QUICK
    )
    rows = found.predictions
    assert rows["fold"].tolist() == table["area"].dropna().tolist()
    law = stats.norm(rows["mean"], rows["sd"])
    chances = np.where(rows["limit"] < 0, law.cdf(0.2), law.sf(2))
    expected = -np.where(rows["limit"], np.log(chances), law.logpdf(rows["observed"]))
    np.testing.assert_allclose(rows["log_loss"], expected)
    assert found.scores["log_loss"].is_monotonic_increasing


def test_an_own_family_names_its_signal_and_must_be_given_again(tmp_path):
    fit = cn.fit("seen ~ u", DATA[:300], family=field.OCCUPANCY, **QUICK)
    places = NEW.drop(columns="visits")
    chance = fit.predict(places, target="signal").to_frame()["mean"]
    assert abs(chance.mean() - expit(NEW["eta"]).mean()) < 0.12
    with pytest.raises(ValueError, match="no column 'visits'"):
        fit.predict(places)
    fit.save(tmp_path / "fit.nc")
    other = cn.Family(
        lambda eta, p, visits: dist.Binomial(visits, p / (1 + jnp.exp(-eta))), {"p": 0.5}
    )
    for family, complaint in ((None, "with a Family"), (other, "with another Family")):
        with pytest.raises(ValueError, match=complaint):
            cn.load(tmp_path / "fit.nc", family=family)


def test_ordered_labels_are_numbered():
    labels = pd.Categorical.from_codes(DATA["cover"] - 1, ["none", "few", "many", "all"], True)
    tables = DATA[:200], DATA.assign(cover=labels)[:200]
    first, second = (
        cn.fit("cover ~ u", t, family="ordinal", link="probit", **QUICK) for t in tables
    )
    pd.testing.assert_frame_equal(first.summary(), second.summary())


def test_a_smooth_follows_a_curve_and_goes_on_straight():
    table = TABLE.assign(z=TABLE["z"] + np.sin(2 * TABLE["u"]))
    fit, steps = cn.fit("z ~ s(u)", table, **QUICK), np.linspace(-2, 2, 9)
    rows = pd.DataFrame({"x": 0.5, "y": 0.5, "u": [*steps, 5, 6, 7]})
    means = fit.predict(rows, target="signal").to_frame()["mean"].to_numpy()
    assert np.std(means[:9] - 0.7 * steps - np.sin(2 * steps)) < 0.12
    assert np.diff(means[9:], 2) == pytest.approx(0, abs=1e-5)
    u, curve = cn.plots.effects(fit).axes[0].lines[0].get_data()
    assert np.std((curve - 0.7 * u - np.sin(2 * u))[np.abs(u) < 2]) < 0.12


@pytest.mark.parametrize(
    ("formula", "options", "complaint"),
    [
        ("amount ~ u", {"family": "gamma", "link": "identity"}, r"one of \['log', 'softplus'\]"),
        ("seen ~ u", {"family": field.OCCUPANCY, "link": "logit"}, "leave link out"),
        ("boat ~ u", {"family": field.OCCUPANCY}, "to the most that it allows"),
        ("z ~ u", {"weights": "u"}, "must be above zero"),
        ("z ~ u", {"weights": "visits"}, "the noise would vanish"),
        ("z ~ u", {"below": "amount"}, "true where the value is a limit"),
        ("z ~ u", {"below": "low", "above": "low"}, "both below and above"),
        ("z ~ u", {"below": "low", "method": "response"}, "limits or weights"),
        ("catch ~ u", {"family": "tweedie", "hurdle": True}, "models the zeros itself"),
        ("catch ~ u", {"family": "gamma", "hurdle": True, "below": "low"}, "zero or not"),
        ("catch ~ u", {"hurdle": True, "offset": "log(visits)"}, "is a logarithm"),
        ("amount ~ u", {"family": "ordinal"}, "at most 12 classes"),
        ("word ~ u", {"family": "ordinal"}, "order of the classes"),
        ("z ~ s(u, bs=3)", {}, "takes 1 covariate and k="),
        ("z ~ s(u):weight", {}, "must stand alone"),
        ("z ~ s(low)", {}, "3 values or more"),
        ("z + spiky ~ u", {"factors": 2}, "fewer than the responses"),
    ],
)
def test_what_cannot_be_meant_is_refused(formula, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        cn.fit(formula, DATA.assign(word=np.resize(["low", "high"], 600)), **options)
