"""The scale on which theta is sampled, and the range that the fields must cover."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.linalg import logm

import cnngp_jax as cn
from cnngp_jax._evaluate.checks import MAX_DIVERGENCE
from cnngp_jax._infer.anchoring import Range, first_geometry, reanchored, total_divergences
from cnngp_jax._model.packing import Covariance, Packing
from cnngp_jax._model.parameters import Parameter, Scale
from cnngp_jax.kernels import Exponential

WIDE = dist.LogUniform(0.01, 1000.0)


def covariance_of(kernel, turns=None, **priors):
    table = {
        name: Parameter(priors.get(name), 1.0, Scale.REAL if name == "angle" else Scale.POSITIVE)
        for name in kernel._parameters()
    }
    return Covariance(kernel, turns=turns or {}).under(table)


QUARTER = dist.Uniform(0.3 - np.pi / 4, 0.3 + np.pi / 4)
TURNED = covariance_of(
    Exponential(phi=(1.0, 1.0), angle=0.0), {"angle": 0.3}, angle=QUARTER, phi_1=WIDE, phi_2=WIDE
)


@pytest.mark.parametrize("theta", [(0.5, 2.0, 0.2), (-0.1, 0.0, -0.9), (1e-3, 1.0, -1e-3)])
def test_a_turned_theta_is_the_logarithm_of_the_metric_with_a_constant_jacobian(x64, theta):
    across, mean, along = theta = np.array(theta)
    np.testing.assert_allclose(
        TURNED.theta_of(TURNED.values_at(theta) | {"sigma_sq": 1.0}), theta, atol=1e-9
    )
    root = TURNED.kernel._with(TURNED.values_at(theta))._metric(2)
    axes = np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    traceless = np.hypot(across, along) * np.array([[along, across], [across, -along]])
    logarithm = axes.T @ logm(root @ root.T) @ axes / 2
    np.testing.assert_allclose(logarithm, mean * np.eye(2) - traceless, atol=1e-9)
    jacobian = jax.jacobian(lambda t: jnp.stack(list(TURNED.free_at(t).values())))(theta)
    assert abs(np.linalg.det(jacobian)) == pytest.approx(2)


def test_the_packed_parameters_of_a_sum_keep_volume(x64):
    priors = dict.fromkeys(["part1_phi", "part2_phi", "ratio_2", "sigma_sq"], WIDE)
    packing = Packing(
        [covariance_of(Exponential() + Exponential(), **priors)], {"tau_sq": Parameter(WIDE, 1.0)}
    )

    def logarithms(free):
        return jnp.log(jnp.array([packing.unpack(free)[name] for name in packing.names]))

    free = jnp.array([0.3, 2.0, -1.0, 0.5, -2.0])
    np.testing.assert_allclose(packing.pack(packing.unpack(free)), free)
    assert np.linalg.det(jax.jacobian(logarithms)(free)) == pytest.approx(1)


def test_a_chain_beyond_the_fields_is_noticed_and_new_fields_reach_it():
    rng, covariance = np.random.default_rng(0), covariance_of(Exponential(), phi=WIDE)
    geometry = cn.build_geometry(
        rng.random((1500, 2)), 6, clustering=cn.Anchored(Exponential(phi=8))
    )
    theta = np.log(8) + 0.15 * rng.standard_normal((4, 200, 1))
    assert (
        max(
            total_divergences(
                [geometry], [covariance], {"phi": np.exp(theta[..., 0]), "sigma_sq": 1.0}
            )
        )
        < 0.02
    )
    theta[3, 150:] += 3
    assert (
        total_divergences(
            [geometry], [covariance], {"phi": np.exp(theta[..., 0]), "sigma_sq": 1.0}
        )[1]
        > MAX_DIVERGENCE
    )
    moved = reanchored(geometry, covariance, Range.of(theta), True)
    assert moved.n_clusters < 75
    assert (
        max(
            total_divergences(
                [moved], [covariance], {"phi": np.exp(theta[..., 0]), "sigma_sq": 1.0}
            )
        )
        < 0.02
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")
@pytest.mark.parametrize("method", ["latent", "response"])
def test_the_parts_of_a_sum_do_not_swap(method):
    table, options = dense.simulate(120, phi=5, tau_sq=0.1), {"chains": 2, "progress": False}
    fit = cn.fit("z ~ u", table, kernel="exponential + exponential", method=method, **options)
    draws = fit.to_arviz()["posterior"]
    gaps = np.log(np.asarray(draws["part2_phi"] / draws["part1_phi"]))
    assert np.all(gaps > 0)
    assert gaps.std() > 0.5


@pytest.mark.parametrize(("phi", "reaches"), [(30, False), (400, True)])
def test_fields_made_where_w_imitates_noise_reach_the_longest_range(phi, reaches):
    rng = np.random.default_rng(0)
    covariance = covariance_of(Exponential(), phi=dist.LogUniform(0.2, 600.0))
    plain = cn.build_geometry(rng.random((1500, 2)), 6)
    plausible = Range.of(np.log(phi) + 0.05 * rng.standard_normal((200, 1)))
    made = first_geometry(
        plain._graph, plain.site_index, covariance, cn.Anchored(), plausible, True
    )
    assert (made.kl_divergence(Exponential(phi=0.25)) < 0.02) == reaches
