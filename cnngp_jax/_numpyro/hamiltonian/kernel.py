"""The adapter for `numpyro.infer.MCMC`."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.infer import init_to_median
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn

from cnngp_jax._infer.steps import Proposal, either
from cnngp_jax._numpyro.hamiltonian.frame import (
    MOST_STEPS,
    Guide,
    Point,
    Visit,
    normal_like,
    trajectory,
    visit,
)
from cnngp_jax._numpyro.hamiltonian.pilot import Pilot, run_pilot, tuned
from cnngp_jax._numpyro.hamiltonian.split import Split, refuse
from cnngp_jax._numpyro.kernel import over_chains
from cnngp_jax._numpyro.tracing import Model, Named
from cnngp_jax._runtime.types import Array
from cnngp_jax._runtime.xla import take

# Chains start so much further apart than the pilot's draws, so that R-hat can show a fault.
_DISPERSION = 1.5
_PILOT_COUNTS = 20  # as so many iterations of tuning the step


class SpatialState(NamedTuple):
    i: Array
    z: Named
    potential_energy: Array
    accept_prob: Array
    diverging: Array
    num_steps: Array
    rng_key: Array
    inner: tuple[Guide, Visit, Proposal]
    warmup: Array


class SpatialHMC(MCMCKernel):
    """In the place of `NUTS`, for any model with one or more latent `CNNGP` sites.

    It moves the fields together with the other sites, in coordinates that a pilot run fits to the
    posterior. The pilot runs once for all chains, so a hundred steps of warm-up are enough.

    Args:
        model: The NumPyro model, without reparameterisers on its fields.
        init_strategy: Where the pilot starts, as for `NUTS`.
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(self, model: Model, *, init_strategy: Callable[..., Any] = init_to_median) -> None:
        self.model, self._init_strategy = model, init_strategy
        self._piloted: tuple[object, Split, Pilot] | None = None
        self._sample_fn: object = None  # MCMC calls `init` again for as long as this is None.

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: object,
        model_args: Sequence[Any],
        model_kwargs: Mapping[str, Any],
    ) -> SpatialState:
        if init_params is not None:
            raise ValueError(
                "SpatialHMC takes no init_params. Give it init_strategy=init_to_value(...)."
            )
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((model_args, model_kwargs))):
            refuse("its arguments are traced, and the pilot needs their values")
        in_double = jnp.result_type(float) == jnp.float64

        def prepare() -> None:
            with jax.enable_x64(in_double):
                self._prepare(model_args, model_kwargs or {})

        if isinstance(rng_key, jax.core.Tracer):  # Parallel chains; another thread has no trace.
            with ThreadPoolExecutor(1) as pool:
                pool.submit(prepare).result()
        else:
            prepare()
        self._sample_fn = self.sample
        return over_chains(partial(self._first, num_warmup), rng_key, rng_key)

    def sample(
        self, state: SpatialState, model_args: Sequence[Any], model_kwargs: Mapping[str, Any]
    ) -> SpatialState:
        assert self._piloted is not None
        split = self._piloted[1]._replace(args=model_args, kwargs=model_kwargs or {})
        return over_chains(partial(_step, split), state, state.rng_key)

    def postprocess_fn(
        self, model_args: Sequence[Any], model_kwargs: Mapping[str, Any]
    ) -> Callable[[Named], Named]:
        return partial(
            constrain_fn, self.model, model_args, model_kwargs or {}, return_deterministic=True
        )

    def get_diagnostics_str(self, state: SpatialState) -> str:
        return f"{state.num_steps} steps of size {np.exp(state.inner[2].log_step):.2f}"

    def _prepare(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        started = handlers.substitute(
            handlers.seed(self.model, 0), substitute_fn=self._init_strategy
        )
        trace = handlers.trace(started).get_trace(*args, **kwargs)
        split, theta = Split.of(self.model, args, kwargs, trace)
        # Each chain calls `init`. The model's density at one point tells whether the data are new.
        rng = np.random.default_rng(0)
        energy = split.rest(theta, tuple(1e-3 * rng.random(x.shape) for x in split.groups))[0]
        if not np.isfinite(energy):
            raise ValueError(
                "The model's density is not finite where the pilot starts. Check the data for "
                "missing or impossible values, or give another init_strategy."
            )
        mark = split.groups, split.shapes, energy.dtype, float(energy)
        if self._piloted is None or self._piloted[0] != mark:
            self._visit = jax.jit(partial(visit, split, exact=True))
            self._piloted = mark, split, run_pilot(split, theta, self._visit)

    def _first(self, warmup: int, key: Array) -> SpatialState:
        assert self._piloted is not None
        _, split, pilot = self._piloted
        guide, step, thetas = jax.tree.map(jnp.asarray, pilot)
        key, choice_key, xi_key = jax.random.split(key, 3)
        theta = take(thetas, jax.random.randint(choice_key, (), 0, len(thetas)))
        xi = normal_like(xi_key, tuple(jnp.zeros(group.shape) for group in split.groups))
        far, near = (
            self._visit(guide, Point(thetas.mean(axis=0) + by * (theta - thetas.mean(axis=0)), xi))
            for by in (_DISPERSION, 1)
        )
        at, zero = either(jnp.isfinite(far.energy), far, near), jnp.zeros((), int)
        return SpatialState(
            zero,
            at.values,
            at.energy,
            jnp.zeros(()),
            jnp.array(False),
            zero,
            key,
            (guide, at, step),
            jnp.array(warmup),
        )


def _step(split: Split, old: SpatialState) -> SpatialState:
    (key, own_key), (guide, at, step) = jax.random.split(old.rng_key), old.inner
    at, report = trajectory(own_key, split, guide, at, jnp.exp(step.log_step), MOST_STEPS, True)
    step = either(old.i < old.warmup, tuned(step, report, old.i + _PILOT_COUNTS), step)
    return SpatialState(
        old.i + 1, at.values, at.energy, *report[:3], key, (guide, at, step), old.warmup
    )
