"""The sampler of `fit` as a kernel for `numpyro.infer.MCMC`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from cnngp_jax._api.geometry import Geometry
from cnngp_jax._infer.chain import transition
from cnngp_jax._infer.methods import Latent
from cnngp_jax._infer.plan import Chains, StoppingRule
from cnngp_jax._infer.record import Timings
from cnngp_jax._infer.sampler import State
from cnngp_jax._infer.schedule import finish, steps
from cnngp_jax._infer.steps import Proposal
from cnngp_jax._infer.target import Position
from cnngp_jax._options import ModelOptions, declared
from cnngp_jax._parts.settling import Settling
from cnngp_jax._runtime.types import Array
from cnngp_jax._runtime.xla import take

# The chains that tune the sampler. NumPyro's chains start where they end.
_STARTS = 4
Argument = TypeVar("Argument")
Result = TypeVar("Result")


class GibbsState(NamedTuple):
    i: Array
    z: dict[str, Array]
    rng_key: Array
    inner: tuple[State, tuple[Proposal, ...]]
    warmup: Array


class GibbsKernel(MCMCKernel):
    """The sampler of `fit(method="latent")`, for `numpyro.infer.MCMC`.

    It needs `numpyro.enable_x64()`, and takes the arguments of `fit` that describe the model.
    Making it runs the warm-up of `fit`, which places the anchor and chooses the moves.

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
        (spec, _), *others = Settling().settle(
            ModelOptions(formula, data, coords, method="latent", **options)
        )[1]
        if others or spec.observations.model.trend:
            raise ValueError(
                "GibbsKernel with a hurdle or with trend is not supported, because each takes more "
                "than one chain of one model; use fit."
            )
        rule = StoppingRule(0, None, 0, n_jobs=1, progress=False, settles=True)
        warm = finish(steps(Latent().begin(spec, Chains(_STARTS, None, 0)), rule, Timings.zero()))
        self._warm, self._sampler, self._target, self._keep_w = (
            warm,
            warm.sampler,
            warm.target,
            keep_w,
        )
        self.geometry = Geometry(**vars(warm.geometries[0]), lonlat=spec.observations.space.lonlat)
        # Keys may be traced, so they pick among starts made beforehand.
        ends = ((chain.position, chain.proposals) for chain in warm.run.chains)
        self._starts = jax.tree.map(lambda *leaves: np.stack(leaves), *ends)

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
        return over_chains(partial(self._first, num_warmup), rng_key, rng_key)

    def sample(self, state: GibbsState, model_args: object, model_kwargs: object) -> GibbsState:
        return over_chains(self._step, state, state.rng_key)

    def _first(self, warmup: int, key: Array) -> GibbsState:
        key, start_key = jax.random.split(key)
        choice = jax.random.randint(start_key, (), 0, _STARTS)
        position, proposals = jax.tree.map(lambda leaf: take(leaf, choice), self._starts)
        state = jax.jit(self._sampler.init)(self._target, position)
        return GibbsState(
            jnp.array(0),
            self._values(state.position),
            key,
            (state, proposals),
            jnp.array(warmup),
        )

    def _step(self, old: GibbsState) -> GibbsState:
        key, step_key = jax.random.split(old.rng_key)
        target = jax.tree.map(jnp.asarray, self._target)
        state, proposals, _ = transition(
            self._sampler, step_key, target, *old.inner, old.i, old.warmup
        )
        return GibbsState(
            old.i + 1, self._values(state.position), key, (state, proposals), old.warmup
        )

    def _values(self, position: Position) -> dict[str, Array]:
        values = {"beta": self._warm.basis.to_user(position.beta)}
        values |= {name: position.values[name] for name in self._target.parameters}
        kept = position.w if self._keep_w else ()
        for form, w, geometry in zip(
            self._warm.priors.forms, kept, self._warm.geometries, strict=False
        ):
            values["w" + form.label] = take(w, geometry._graph.slot_of_site)
        return values


def over_chains(function: Callable[[Argument], Result], argument: Argument, key: Array) -> Result:
    """`chain_method="vectorized"` passes a batch. A loop keeps the scalar loops within fast."""
    batched = jax.random.key_data(key).ndim > 1
    return jax.lax.map(function, argument) if batched else function(argument)
