"""Our sampler as a kernel for `numpyro.infer.MCMC`."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from cnngp_jax._approximation.geometry import Geometry
from cnngp_jax._model.fitting import make_request
from cnngp_jax._model.posterior import name_parameters
from cnngp_jax._model.problem import pose
from cnngp_jax._model.starts import approximate, dispersed_starts, typical_position
from cnngp_jax._sampling.chain import transition
from cnngp_jax._sampling.reference import learn_reference
from cnngp_jax._sampling.state import init_state
from cnngp_jax._types import Array
from cnngp_jax._xla import take

_STARTS = 16


class GibbsState(NamedTuple):
    i: Array
    z: dict[str, Array]
    rng_key: Array
    inner: Any  # the sampler's state and proposals
    warmup: Array


class GibbsKernel(MCMCKernel):
    """The sampler of `fit(method="latent")`, for `numpyro.infer.MCMC`.

    It needs `numpyro.enable_x64()`, and takes the arguments of `fit` that describe the model. The
    anchor stays where the pilot puts it, so check `geometry.kl_divergence` at the posterior.

    Args:
        keep_w: Collect every draw of w too, which takes memory for sites times draws.

    Attributes:
        geometry: That of the (first) spatial process.
    """

    # ArviZ looks for a NumPyro model here.
    model = None
    sample_field = "z"
    default_fields = ("z",)

    def __init__(
        self,
        formula: str,
        data: Any,
        coords: Sequence[str] | str | None = None,
        *,
        keep_w: bool = False,
        **options: Any,
    ) -> None:
        request, clustering = make_request(formula, data, coords, method="latent", **options)
        self._problem = problem = pose(request)
        self._labels, self._keep_w = request.observations.labels, keep_w
        target, clusterings = approximate(problem, clustering)
        typical = typical_position(problem)
        self._target = learn_reference(target, typical, [typical])
        self.geometry = Geometry(
            problem.site_index, clusterings[0], problem.graph, target.fields[0].sharing
        )
        # Keys may be traced, so they pick among starts made beforehand.
        rng = np.random.default_rng(0)
        starts = dispersed_starts(problem, target, _STARTS, rng)
        self._w = starts[0][0].w
        self._starts = jax.tree.map(
            lambda *leaves: np.stack(leaves), *((p._replace(w=()), q) for p, q in starts)
        )

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> Any:
        if jnp.result_type(float) != jnp.float64:
            raise RuntimeError("GibbsKernel needs 64-bit floats. Call numpyro.enable_x64() first.")
        if init_params is not None:
            raise ValueError("GibbsKernel chooses its own starting values; leave init_params out.")
        return _over_chains(partial(self._start, num_warmup), rng_key, rng_key)

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        return _over_chains(self._step, state, state.rng_key)

    def _start(self, warmup: int, key: Array) -> GibbsState:
        key, start_key = jax.random.split(key)
        choice = jax.random.randint(start_key, (), 0, _STARTS)
        position, proposals = jax.tree.map(lambda leaf: take(leaf, choice), self._starts)
        state = jax.jit(init_state)(self._target, position._replace(w=self._w))
        return GibbsState(
            jnp.array(0), self._values(state.position), key, (state, proposals), jnp.array(warmup)
        )

    def _step(self, old: GibbsState) -> GibbsState:
        key, step_key = jax.random.split(old.rng_key)
        target = jax.tree.map(jnp.asarray, self._target)
        state, proposals, _ = transition(
            step_key, target, old.inner[0], old.inner[1], old.i, old.warmup
        )
        return GibbsState(
            old.i + 1, self._values(state.position), key, (state, proposals), old.warmup
        )

    def _values(self, position: Any) -> dict[str, Array]:
        values = {"beta": self._problem.basis.to_user(position.beta)}
        values |= name_parameters(position, self._target, self._labels)
        for label, w in zip(self._labels, position.w if self._keep_w else (), strict=False):
            values["w" + label] = take(w, self._problem.graph.slot_of_site)
        return values


def _over_chains(function: Any, argument: Any, key: Array) -> Any:
    """`chain_method="vectorized"` passes a batch. A loop keeps the sweep's scalar loops fast."""
    batched = jax.random.key_data(key).ndim > 1
    return jax.lax.map(function, argument) if batched else function(argument)
