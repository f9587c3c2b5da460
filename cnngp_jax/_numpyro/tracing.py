"""Finding the `CNNGP` sites of a user's model, and running it with their values given."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from numpyro import handlers
from numpyro.distributions import Distribution, ExpandedDistribution, Independent

from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._numpyro.distribution import CNNGP
from cnngp_jax._runtime.types import Array

Model: TypeAlias = Callable[..., Any]
Site: TypeAlias = dict[str, Any]  # a NumPyro message
Named: TypeAlias = dict[str, Array]


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def process_in(fn: Distribution) -> CNNGP | None:
    """Within any plates, and `to_event`."""
    while isinstance(fn, ExpandedDistribution | Independent):
        fn = fn.base_dist
    return fn if isinstance(fn, CNNGP) else None


def fields_in(trace: Mapping[str, Site]) -> dict[str, CNNGP]:
    found = {name: process_in(site["fn"]) for name, site in trace.items() if is_latent(site)}
    return {name: prior for name, prior in found.items() if prior is not None}


def member_kernels(site: Site) -> Kernel:
    """With a leading axis that runs over all the batch axes of the site's value."""
    prior, batch = process_in(site["fn"]), jnp.shape(site["value"])[:-1]
    assert prior is not None
    return jax.tree.map(
        lambda x: jnp.broadcast_to(jnp.asarray(x, float), batch).ravel(), prior.kernel
    )


def with_deviations(model: Model, deviations: Named) -> Model:
    """Each named field is its own `loc` plus its deviation. A `loc` may hold other fields."""

    def value(site: Site) -> Array | None:
        if site["name"] not in deviations or (prior := process_in(site["fn"])) is None:
            return None
        own, step = jnp.asarray(deviations[site["name"]]), site["infer"].get("_scan_current_index")
        return prior.loc + (own if step is None else own[step])

    return handlers.substitute(model, substitute_fn=value)
