import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import cnngp_jax as cn

LAWS = {
    "poisson": lambda eta, k: dist.Poisson(k * jnp.exp(eta)),
    "negative binomial": lambda eta, k: dist.NegativeBinomial2(jnp.exp(eta), k),
    "zeros": lambda eta, k: dist.ZeroInflatedPoisson(1 / (1 + k), jnp.exp(eta)),
    "binomial": lambda eta, k: dist.Binomial(9, logits=k * eta),
    "an end that moves": lambda eta, k: dist.Uniform(-1, 4 * k + jnp.exp(eta)),
}
Y = np.array([0.0, 1, 4, 7])


@pytest.mark.parametrize("name", LAWS)
def test_a_sampler_sees_every_change_of_an_own_familys_density(x64, name):
    family = cn.Family(LAWS[name], {"k": dist.LogNormal(1, 0.1)})
    points = [(np.array([0.3, -1, 2, 1]), {"k": 2.0}), (np.array([1.0, 0, -2, -1]), {"k": 0.7})]
    ours, whole = (
        np.diff([jax.jit(density)(Y, *each) for each in points], axis=0)
        for density in (family.sampled_log_density, family.log_density)
    )
    np.testing.assert_allclose(ours, whole, atol=1e-12)


def test_the_factorial_of_a_count_is_left_out(x64):
    family, eta = cn.Family(lambda eta: dist.Poisson(jnp.exp(eta))), np.array([0.3, -1, 2, 1])
    np.testing.assert_allclose(family.sampled_log_density(Y, eta, {}), Y * eta - np.exp(eta))
