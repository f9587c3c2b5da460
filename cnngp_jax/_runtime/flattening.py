"""Pytrees with priors as lists of arrays, so that any process can use what another compiled."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import jax
from numpyro.distributions import Distribution

from cnngp_jax._runtime.types import Array

PyTree: TypeAlias = Any  # Types cannot say that two trees have one structure.
Node = TypeVar("Node")
Structure: TypeAlias = jax.tree_util.PyTreeDef


def flatten(tree: object) -> tuple[list[Array], Structure]:
    """`jax.tree.flatten`, in the same order in every process, which NumPyro's own is not."""
    return jax.tree.flatten(_with_sorted_priors(tree))


def unflatten(structure: Structure, leaves: list[Array]) -> PyTree:
    return _with_plain_priors(jax.tree.unflatten(structure, leaves))


@jax.tree_util.register_dataclass
@dataclass
class _SortedPrior:
    data: dict[str, object]  # JAX sorts a dictionary's keys
    kind: type[Distribution] = field(metadata={"static": True})
    settings: tuple[object, ...] = field(metadata={"static": True})


def _with_sorted_priors(tree: PyTree) -> PyTree:
    def convert(prior: Distribution) -> _SortedPrior:
        values, settings = prior.tree_flatten()
        data = dict(zip(prior.gather_pytree_data_fields(), values, strict=True))
        return _SortedPrior(_with_sorted_priors(data), type(prior), settings)

    return _convert_each(Distribution, convert, tree)


def _with_plain_priors(tree: PyTree) -> PyTree:
    def convert(prior: _SortedPrior) -> Distribution:
        data = _with_plain_priors(prior.data)
        values = tuple(data[name] for name in prior.kind.gather_pytree_data_fields())
        return prior.kind.tree_unflatten(prior.settings, values)

    return _convert_each(_SortedPrior, convert, tree)


def _convert_each(kind: type[Node], convert: Callable[[Node], object], tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda node: convert(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )
