"""Our sampler as a kernel for `numpyro.infer.MCMC`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from cnngp_jax._api.specifying import settle
from cnngp_jax._fitting.methods.latent import Latent
from cnngp_jax._fitting.pilots import settle_priors
from cnngp_jax._fitting.posterior import name_parameters
from cnngp_jax._fitting.specification import features
from cnngp_jax._fitting.starts import Start
from cnngp_jax._fitting.support import REFINEMENTS
from cnngp_jax._options import ModelOptions, declared
from cnngp_jax._sampling.adaptation import Proposal
from cnngp_jax._sampling.chain import transition
from cnngp_jax._sampling.gibbs import Gibbs, has_gibbs_moves
from cnngp_jax._sampling.state import Draws, Position, State
from cnngp_jax._types import Array, Scalar
from cnngp_jax._xla import take

_STARTS = 16
Argument = TypeVar("Argument")


class GibbsState(NamedTuple):
    i: Scalar
    z: dict[str, Array]
    rng_key: Array
    inner: tuple[State, tuple[Proposal, ...]]
    warmup: Scalar


class GibbsKernel(MCMCKernel):
    """The Gibbs moves of `fit(method="latent")`, for `numpyro.infer.MCMC`.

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
        known = list(declared(ModelOptions))[3:]
        for name in options.keys() - known:
            raise TypeError(
                f"{name!r} is not an argument that describes the model; those are {known}."
            )
        spec, method = (
            settle(ModelOptions(formula, data, coords, method="latent", **options))[1][0].spec,
            Latent(),
        )
        if not has_gibbs_moves(family := spec.observations.model.family):
            raise ValueError(f"GibbsKernel with family={family.name!r} is not supported; use fit.")
        for feature in filter(REFINEMENTS.__contains__, features(spec.observations, spec.priors)):
            raise ValueError(f"GibbsKernel with {feature} is not supported; use fit.")
        self._start, self._sampler = Start(spec, method, settle_priors(spec, method)), Gibbs()
        self._labels, self._keep_w = spec.observations.labels, keep_w
        target, typical = self._sampler.prepare(self._start.target), self._start.typical()
        self._target = self._sampler.tune_at(target, typical, [typical]).applied(target)
        self.geometry = self._start.geometries[0]
        # Keys may be traced, so they pick among starts made beforehand.
        starts = self._start.dispersed(self._sampler, target, _STARTS, np.random.default_rng(0))
        self._w = starts[0][0].w
        self._starts = jax.tree.map(
            lambda *leaves: np.stack(leaves), *((p._replace(w=()), q) for p, q in starts)
        )

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: object,
        model_args: object,
        model_kwargs: object,
    ) -> GibbsState:
        if jnp.result_type(float) != jnp.float64:
            raise RuntimeError("GibbsKernel needs 64-bit floats. Call numpyro.enable_x64() first.")
        if init_params is not None:
            raise ValueError("GibbsKernel chooses its own starting values; leave init_params out.")
        return _over_chains(partial(self._first, num_warmup), rng_key, rng_key)

    def sample(self, state: GibbsState, model_args: object, model_kwargs: object) -> GibbsState:
        return _over_chains(self._step, state, state.rng_key)

    def _first(self, warmup: int, key: Array) -> GibbsState:
        key, start_key = jax.random.split(key)
        choice = jax.random.randint(start_key, (), 0, _STARTS)
        position, proposals = jax.tree.map(lambda leaf: take(leaf, choice), self._starts)
        state = jax.jit(self._sampler.init)(self._target, position._replace(w=self._w))
        return GibbsState(
            Scalar(jnp.array(0)),
            self._values(state.position),
            key,
            (state, proposals),
            Scalar(jnp.array(warmup)),
        )

    def _step(self, old: GibbsState) -> GibbsState:
        key, step_key = jax.random.split(old.rng_key)
        target = jax.tree.map(jnp.asarray, self._target)
        state, proposals, _ = transition(
            self._sampler, step_key, target, *old.inner, old.i, old.warmup
        )
        return GibbsState(
            Scalar(old.i + 1), self._values(state.position), key, (state, proposals), old.warmup
        )

    def _values(self, position: Position) -> dict[str, Array]:
        values = {"beta": self._start.basis.to_user(position.beta)}
        values |= name_parameters(Draws.of(position), self._start.priors, self._labels)
        kept = position.w if self._keep_w else ()
        for label, w, geometry in zip(self._labels, kept, self._start.geometries, strict=False):
            values["w" + label] = take(w, geometry._graph.slot_of_site)
        return values


def _over_chains(
    function: Callable[[Argument], GibbsState], argument: Argument, key: Array
) -> GibbsState:
    """`chain_method="vectorized"` passes a batch. A loop keeps the sweep's scalar loops fast."""
    batched = jax.random.key_data(key).ndim > 1
    return jax.lax.map(function, argument) if batched else function(argument)
