"""A user's model in two parts: the priors of its `CNNGP` sites, and all the rest.

The rest is a function of theta, which packs the other latent sites without their constraints, and
of each field's deviation from its `loc`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import MaskedDistribution, biject_to
from numpyro.infer.util import potential_energy
from numpyro.primitives import Messenger

from cnngp_jax._api.geometry import Geometry
from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._numpyro.tracing import (
    Model,
    Named,
    Site,
    fields_in,
    is_latent,
    member_kernels,
    process_in,
    with_deviations,
)
from cnngp_jax._runtime.types import Array, Floats

# By group, of shape (members, sites).
Members: TypeAlias = tuple[Array, ...]


class Group(NamedTuple):
    """Fields on one geometry. Each entry of a site's batch is a member."""

    geometry: Geometry
    shapes: dict[str, tuple[int, ...]]  # of each site's value
    alike: bool  # whether the members' kernels seem to differ in no more than their variance

    @property
    def shape(self) -> tuple[int, int]:
        return sum(math.prod(each[:-1]) for each in self.shapes.values()), self.geometry.n_sites


class _SetAside(Messenger):
    """Keeps the named sites' messages, and takes their densities out of the model's."""

    def __init__(self, model: Model, names: Mapping[str, object]) -> None:
        self.names, self.sites = names, dict[str, Site]()
        super().__init__(model)

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and msg["name"] in self.names:
            self.sites[msg["name"]], msg["fn"] = dict(msg), msg["fn"].mask(False)


class Split(NamedTuple):
    model: Model
    args: Sequence[Any]
    kwargs: Mapping[str, Any]
    shapes: dict[str, tuple[int, ...]]  # of the sites in theta, the smallest first
    groups: tuple[Group, ...]

    @classmethod
    def of(
        cls, model: Model, args: Sequence[Any], kwargs: Mapping[str, Any], trace: Mapping[str, Site]
    ) -> tuple["Split", Floats]:
        """And the theta of a `trace` of the model, unless the model is refused."""
        _require_servable(trace)
        fields = fields_in(trace)
        start = {
            name: np.asarray(biject_to(site["fn"].support).inv(site["value"]), float)
            for name, site in trace.items()
            if is_latent(site)
        }
        others = sorted(start.keys() - fields.keys(), key=lambda name: (start[name].size, name))
        apart = (Group(x.geometry, {name: start[name].shape}, False) for name, x in fields.items())
        split = cls(model, args, kwargs, {name: start[name].shape for name in others}, tuple(apart))
        theta = np.concatenate([np.zeros(0), *(start[name].ravel() for name in others)])
        return split._replace(groups=split._merged(theta)), theta

    def rest(self, theta: Array, deviations: Members) -> tuple[Array, Named]:
        """Its energy, and the unconstrained value of every latent site."""
        energy, sites = self._run(theta, deviations)
        return energy, _unpacked(theta, self.shapes) | {
            name: x["value"] for name, x in sites.items()
        }

    def kernels(self, theta: Array, deviations: Members | None = None) -> tuple[Kernel, ...]:
        """By group, with an axis of members. XLA drops the rest of this run of the model."""
        sites = self._run(theta, deviations or tuple(jnp.zeros(x.shape) for x in self.groups))[1]
        return tuple(
            jax.tree.map(
                lambda *leaves: jnp.concatenate(leaves),
                *(member_kernels(sites[name]) for name in group.shapes),
            )
            for group in self.groups
        )

    def _run(self, theta: Array, deviations: Members) -> tuple[Array, dict[str, Site]]:
        named: Named = {}
        for group, members in zip(self.groups, deviations, strict=True):
            named |= _unpacked(members.ravel(), group.shapes)
        model = _SetAside(with_deviations(self.model, named), named)
        return potential_energy(
            model, self.args, self.kwargs, _unpacked(theta, self.shapes)
        ), model.sites

    def _merged(self, theta: Array) -> tuple[Group, ...]:
        """Sites whose correlations agree at a random point share the factors of the force."""
        rng, compiled = np.random.default_rng(0), jax.jit(self.kernels)
        theta = theta + 0.1 * rng.standard_normal(theta.shape)
        found, again = (
            jax.device_get(
                compiled(theta, tuple(size * rng.standard_normal(x.shape) for x in self.groups))
            )
            for size in (0, 0.1)
        )
        merged: dict[object, Group] = {}
        for own, kernels, other in zip(self.groups, found, again, strict=True):
            (name,), table = own.shapes, np.array(jax.tree.leaves(kernels))
            if not np.array_equal(table, jax.tree.leaves(other), equal_nan=True):
                refuse(f"the kernel of {name!r} depends on a field")
            alike = bool(np.all(table[1:] == table[1:, :1]))
            key = (own.geometry, jax.tree.structure(kernels), *table[1:, 0]) if alike else name
            merged.setdefault(key, Group(own.geometry, {}, alike)).shapes.update(own.shapes)
        return tuple(merged.values())


def refuse(reason: str) -> NoReturn:
    raise ValueError(f"SpatialHMC cannot serve this model, because {reason}. Use NUTS.")


def _require_servable(trace: Mapping[str, Site]) -> None:
    for name, site in trace.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            refuse(f"the plate {name!r} takes a subsample")
        if not is_latent(site):
            continue
        fn = site["fn"]
        if fn.support.is_discrete:
            refuse(f"the latent site {name!r} is discrete")
        masked = isinstance(fn, MaskedDistribution) and process_in(fn.base_dist) is not None
        if masked or (process_in(fn) is not None and site["scale"] is not None):
            refuse(f"the density of {name!r} is masked or scaled")
    if not fields_in(trace):
        refuse("no latent site is a plain CNNGP, without a reparameteriser or a transform")


def _unpacked(vector: Array, shapes: Mapping[str, tuple[int, ...]]) -> Named:
    parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int))
    return {name: x.reshape(shape) for (name, shape), x in zip(shapes.items(), parts, strict=False)}
