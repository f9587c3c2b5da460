"""The pointwise log-likelihood, for leave-one-out cross-validation."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from cnngp_jax._approximation.geometry import Geometry
from cnngp_jax._approximation.sharing import Factors, factorize
from cnngp_jax._approximation.whitening import whiten
from cnngp_jax._kernels.base import Kernel
from cnngp_jax._model.count_marginals import count_law
from cnngp_jax._model.posterior import kernel_draws
from cnngp_jax._types import Array

if TYPE_CHECKING:
    from cnngp_jax._model.result import Fit


def pointwise_log_likelihood(fit: "Fit", chosen: tuple[Array, Array]) -> Array:
    """Shape (draws, observed values), the responses one after another.

    A site's own w all but fixes a Gaussian y, so importance sampling given it fails. With one
    process it is integrated out; otherwise the terms are given w.
    """
    observations, posterior = fit._observations, fit._posterior
    values = posterior.values(chosen)
    if observations.model.family == "gaussian" and len(fit._kernels) == 1:
        detrended = observations.responses.to_numpy().T - values["beta"] @ observations.matrix.T
        kernels = kernel_draws(fit._kernels[0], values, "")
        w = None if posterior.w is None else posterior.w[*chosen, 0]
        return _integrated(fit.geometry, kernels, values["tau_sq"], w, detrended)
    assert posterior.w is not None
    parts, site_index, exposure = [], fit.geometry.site_index, observations.exposure
    for g, (_, response) in enumerate(observations.responses.items()):
        beta, spread, terms = fit._linear_terms(values, g)
        predictor = beta @ observations.matrix.T
        for k, loading, column in terms:
            z = 1.0 if column is None else observations.matrix[:, column]
            predictor += z * loading[:, None] * posterior.w[*chosen, k][:, site_index]
        y = response.to_numpy()
        if observations.model.family == "binomial":
            densities = count_law("logpmf", y, predictor, exposure, None)
        elif observations.model.family == "negative_binomial":
            densities = count_law("logpmf", y, predictor + exposure, None, spread[:, None])
        else:
            densities = stats.norm.logpdf(y, predictor, np.sqrt(spread)[:, None])
        parts.append(densities[:, np.isfinite(y)])
    return np.hstack(parts)


def _integrated(
    geometry: Geometry, kernels: Kernel, tau_sq: Array, w: Array | None, detrended: Array
) -> Array:
    result, factored = np.empty_like(detrended), None
    with jax.enable_x64(True):
        geometry = jax.device_put(jax.tree.map(np.array, geometry))
        for k in range(len(result)):
            kernel = jax.tree.map(lambda leaf, k=k: leaf[k], kernels)
            if factored is None or not np.allclose(factored, kernel._vector(), rtol=1e-12, atol=0):
                factors, factored = _factorize(geometry._sharing, kernel), kernel._vector()
            latent = None if w is None else w[k]
            result[k] = _one_draw(
                geometry, factors, kernel.sigma_sq, tau_sq[k], latent, detrended[k]
            )
    return result


_factorize = jax.jit(factorize)


@jax.jit
def _one_draw(
    geometry: Geometry,
    factors: Factors,
    sigma_sq: Array,
    tau_sq: Array,
    w: Array | None,
    detrended: Array,
) -> Array:
    """Without `w`, the process is y itself."""
    graph = geometry._graph
    process = (detrended if w is None else w)[graph.site_of_slot].astype(float)
    slot = graph.slot_of_site[geometry.site_index]
    scaled = factors.weights * factors.inverse_sd[:, None]
    whitened = whiten(graph.neighbors, factors, process)
    # Each site's precision and pull from the other sites, and then from the other rows at it.
    precision = (factors.inverse_sd**2).at[graph.neighbors].add(scaled**2) / sigma_sq
    pull = (-factors.inverse_sd * whitened).at[graph.neighbors].add(
        scaled * whitened[:, None]
    ) / sigma_sq
    if w is None:
        return jax.scipy.stats.norm.logpdf(pull / precision, 0, precision**-0.5)[slot]
    errors = detrended - process[slot]
    precision = precision.at[slot].add(1 / tau_sq)[slot] - 1 / tau_sq
    pull = pull.at[slot].add(errors / tau_sq)[slot] - errors / tau_sq
    return jax.scipy.stats.norm.logpdf(errors, pull / precision, jnp.sqrt(tau_sq + 1 / precision))
