"""The two corrections at prediction: present where the model is wrong, and absent where not."""

from functools import cache

import dense
import numpy as np
import pytest

import cnngp_jax as cn

pytestmark = pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")

N = 2400
TABLE = dense.simulate(N, phi=25, tau_sq=0.1)
RNG, LOCAL = np.random.default_rng(1), np.exp(1.2 * np.sin(6 * TABLE["x"]))
BROAD = 2 * np.sin(23 * TABLE["x"]) * np.cos(19 * TABLE["y"])
TABLE = TABLE.assign(
    uneven=LOCAL * (TABLE["z"] - 1 - 2 * TABLE["u"]),
    mass=RNG.gamma(40 / LOCAL**2, np.exp(0.3 * LOCAL * TABLE["w"]) * LOCAL**2 / 40),
    v=TABLE["u"] / 2 + BROAD,
    height=TABLE["z"] - 2 * TABLE["u"] + 2 * BROAD,
)
DATA, NEW = TABLE[:1600], TABLE[1600:]


@cache
def fitted(formula, method="conjugate", family=None):
    return cn.fit(formula, DATA, method=method, family=family, neighbors=10, progress=False)


@pytest.mark.parametrize(
    "model",
    [("uneven ~ 1",), ("uneven ~ 1", "laplace"), ("mass ~ 1", "laplace", "gamma")],
)
def test_intervals_cover_alike_in_smooth_and_rough_parts(model):
    truth, rough = NEW[model[0].split()[0]], np.argsort(LOCAL[1600:].to_numpy())
    error = np.sqrt(0.95 * 0.05 / (len(NEW) / 3))

    def coverage(calibrate):
        frame = fitted(*model).predict(NEW, calibrate=calibrate).to_frame()
        inside = truth.between(frame["lower"], frame["upper"]).to_numpy()[rough]
        return np.array([part.mean() for part in np.array_split(inside, 3)])

    assert np.abs(coverage(False) - 0.95).max() > 4 * error
    assert np.abs(coverage(True) - 0.95).max() < 3.5 * error


def test_draws_and_totals_have_the_rows_variance():
    prediction = fitted("uneven ~ 1", "laplace").predict(NEW, draws=1000)
    draws, frame = prediction.draws(), prediction.to_frame()
    assert np.abs(draws.std(axis=0) / frame["sd"] - 1).mean() < 2 / np.sqrt(2 * 256)
    smooth = (LOCAL[1600:] < 0.5).to_numpy()
    plain = fitted("uneven ~ 1", "laplace").predict(NEW, calibrate=False)
    sds = [each.aggregate(smooth)["mean_sd"][True] for each in (prediction, plain)]
    assert sds[0] < 0.5 * sds[1]


@pytest.mark.parametrize("method", ["conjugate", "laplace"])
def test_a_right_model_predicts_alone(method):
    fit = fitted("z ~ u", method)
    assert fit.predict(NEW).to_frame().equals(fit.predict(NEW, calibrate=False).to_frame())


@pytest.mark.parametrize("method", ["conjugate", "laplace"])
def test_far_from_data_the_trend_is_that_of_least_squares(method):
    fit, far = fitted("height ~ v", method), NEW.assign(x=NEW["x"] + 30)
    line = np.polyval(np.polyfit(DATA["v"], DATA["height"], 1), far["v"])

    def means(rows, **options):
        return fit.predict(rows, target="signal", extrapolate=True, **options).to_frame()["mean"]

    assert np.abs(means(far) - line).max() < 0.05 * line.std()
    assert np.abs(means(far, calibrate=False) - line).max() > line.std()
    np.testing.assert_allclose(means(DATA), means(DATA, calibrate=False), atol=0.01)
