import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import cnngp_jax as cn
from cnngp_jax._gp.graph import neighborhoods
from cnngp_jax._gp.host_lanes import factored, in_lanes
from cnngp_jax._gp.lanes import LANES, lane_conditionals
from cnngp_jax.kernels import Exponential, Kernel, Matern, Spherical, SquaredExponential

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
POINTS, W = RNG.random((12, 2)), RNG.standard_normal(12)
D, FULL = cdist(POINTS, POINTS), cn.build_geometry(POINTS, 11)
TURNED = POINTS @ [[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]] * [2, 9]


class Cauchy(Kernel):
    power: float = 1.0

    def profile(self, distance):
        return (1 + distance) ** -self.power


def matern(distance, nu):
    with np.errstate(invalid="ignore"):
        value = 2 ** (1 - nu) / special.gamma(nu) * distance**nu * special.kv(nu, distance)
    return np.where(distance > 0, value, 1)


@pytest.mark.parametrize(
    ("kernel", "covariance"),
    [
        *((Matern(phi=9, nu=nu), matern(9 * D, nu)) for nu in (0.5, 0.8, 1.5, 2.5)),
        (SquaredExponential(phi=8, sigma_sq=2), 2 * np.exp(-64 * D**2)),
        (Spherical(phi=2), (D < 0.5) * (1 - 3 * D + 4 * D**3)),
        (Exponential(phi=(2, 9)), np.exp(-cdist(POINTS * [2, 9], POINTS * [2, 9]))),
        (Exponential(phi=(2, 9), angle=0.5), np.exp(-cdist(TURNED, TURNED))),
        (
            Exponential(sigma_sq=2) + Matern(phi=3, sigma_sq=0.5) + Cauchy(power=2),
            2 * np.exp(-D) + 0.5 * matern(3 * D, 1.5) + (1 + D) ** -2,
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_density_equals_the_dense_gps(kernel, covariance):
    expected = multivariate_normal(cov=covariance).logpdf(W)
    np.testing.assert_allclose(cn.CNNGP(FULL, kernel).log_prob(W), expected, rtol=1e-5)


@jax.jit
def general_with_gradients(distance, nu):
    function = jax.value_and_grad(lambda d, nu: Matern(nu=nu).profile(d), (0, 1))
    return jax.vmap(function, (0, None))(distance, nu)


@pytest.mark.parametrize("nu", [0.15, 0.5, 1.0, 1.7, 4.0, 15.0])
def test_general_matern_and_its_gradients_follow_scipy(nu):
    d = np.r_[0, np.geomspace(1e-10, 300, 500)]
    value, (by_distance, by_nu) = general_with_gradients(d, nu)
    np.testing.assert_allclose(value, matern(d, nu), atol=1e-12)
    slope = -(2 ** (1 - nu)) / special.gamma(nu) * d[1:] ** (nu + 1) * special.kv(nu - 1, d[1:])
    np.testing.assert_allclose((d * by_distance)[1:], slope, atol=1e-9)
    np.testing.assert_allclose(
        by_nu, (matern(d, nu + 1e-5) - matern(d, nu - 1e-5)) / 2e-5, atol=1e-7
    )


@pytest.mark.parametrize("kernel", [SquaredExponential(), Matern(nu=2.5), Matern(nu=6.0)], ids=str)
@pytest.mark.parametrize("double", [True, False])
def test_smooth_kernels_on_close_sites_do_not_fail(kernel, double):
    geometry = cn.build_geometry(np.random.default_rng(0).random((200, 2)) * 1e-3, 20)
    with jax.enable_x64(double):
        prior = cn.CNNGP(geometry, kernel)
        assert np.isfinite(prior.log_prob(prior.sample(jax.random.key(0))))


def test_anchoring_follows_decays_and_angle_together():
    points, anchor = np.random.default_rng(0).random((800, 2)), Exponential(phi=(4, 12), angle=0.5)
    geometry = cn.build_geometry(
        points, 6, clustering=cn.Anchored(anchor, spread=1.1, tolerance=0.05)
    )
    assert geometry.n_clusters < 400
    assert geometry.kl_divergence(anchor) < 1e-12
    assert 0 < geometry.kl_divergence(Exponential(phi=(4.2, 11.5), angle=0.53)) < 0.05

    def density(point):
        kernel = Exponential(phi=(point[0], point[1]), angle=point[2])
        return cn.CNNGP(geometry, kernel).log_prob(points[:, 0])

    point = np.array([4.3, 11.2, 0.55])
    expected = [(density(point + h) - density(point - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(density)(jnp.asarray(point)), expected, rtol=1e-5)


def test_mistakes_name_their_cause():
    with pytest.raises(ValueError, match="Anisotropy with leader"):
        cn.CNNGP(cn.build_geometry(POINTS, 3, clustering=cn.Leader(2)), Exponential(phi=(1, 2)))
    with pytest.raises(ValueError, match="another kind of kernel"):
        cn.CNNGP(cn.build_geometry(POINTS, 11, clustering=cn.Anchored(Exponential())), Matern())
    with pytest.raises(ValueError, match="3 decays for 2"):
        cn.CNNGP(FULL, Exponential(phi=(1, 2, 3)))
    with pytest.raises(ValueError, match="two decays"):
        Exponential(angle=1)
    with pytest.raises(ValueError, match="three dimensions"):
        cn.CNNGP(cn.build_geometry(np.eye(4)), Spherical())


@pytest.mark.parametrize("count", [1, 64, 150])
def test_lanes_equal_dense_algebra_and_skip_padding(count):
    points = np.random.default_rng(0).random((count + 1, 2))
    geometry = cn.build_geometry(points, 7)
    graph, shapes = geometry._graph, geometry._sharing.shapes
    padded = jax.tree.map(lambda leaf: np.concatenate([leaf, np.zeros_like(leaf[:1])]), shapes)
    weights, log_sd = jax.jit(lane_conditionals)(cn.kernels.Exponential(phi=3.0), padded)
    for slot, neighbors in enumerate(graph.neighbors):
        present = neighbors != slot
        expected, variance = dense.conditional(graph.points, slot, neighbors[present], 3)
        np.testing.assert_allclose(weights[slot][present], expected, atol=1e-8)
        assert not np.any(weights[slot][~present])
        assert log_sd[slot] == pytest.approx(np.log(variance) / 2, abs=1e-8)
    assert np.all(np.abs(log_sd[-1]) < 1e-9)


@pytest.mark.parametrize(("count", "m"), [(2, 1), (700, 1), (150, 7), (1100, 31), (70, 40)])
def test_the_hosts_one_program_equals_dense_algebra_at_any_size(count, m):
    graph = cn.build_geometry(np.random.default_rng(0).random((count, 2)), m)._graph
    shapes, decays = neighborhoods(graph, np.arange(count)), 3.0 + np.arange(-(-count // LANES))
    weights, log_sd = factored(Exponential(phi=decays), in_lanes(shapes))
    for slot, neighbors in enumerate(graph.neighbors):
        present, phi = neighbors != slot, decays[slot // LANES]
        expected, variance = dense.conditional(graph.points, slot, neighbors[present], phi)
        np.testing.assert_allclose(weights[slot, 0][present], expected, atol=1e-7)
        assert log_sd[slot, 0] == pytest.approx(np.log(variance) / 2, abs=1e-7)


def test_a_kernel_cannot_take_the_name_of_another_parameter():
    with pytest.raises(TypeError, match="its own 'beta'"):

        class Cauchy(cn.kernels.Kernel):
            beta: float = 1.0
