"""The posterior to be sampled, as a pytree of arrays and priors."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_triangular

from cnngp_jax._approximation.sharing import take
from cnngp_jax._geometry.graph import Graph
from cnngp_jax._sampling.columns import Columns, column_pattern
from cnngp_jax._types import Array
from cnngp_jax.kernels import Kernel

# A NumPyro distribution, or None for a parameter that is held at its starting value.
Prior = Any


class Reference(NamedTuple):
    """A guess at how the signal responds to the noise ratio. It steers a move, not the target."""

    fields: Array  # (2, n) the signal where the noise's share is zero, and its slope in that share
    odds_offset: Array


class Target(NamedTuple):
    """Rows are sorted by slot. The design is orthonormal and the response is centred on it."""

    response: Array  # (rows,)
    design: Array  # (p, rows)
    slot: Array | None  # (rows,); None where row i is alone in slot i
    site_design: Array  # (p, n) the design's mean over the rows of each site
    neighbors: Array
    columns: Columns
    sharing: Any  # a `Sharing`, set once the pilot has said where to anchor it
    kernel: Kernel  # holds the values of the correlation parameters that are not sampled
    correlation_priors: dict[str, Prior]
    variance_prior: Prior
    noise_prior: Prior
    beta_precision: Array  # (p, p); zero for a flat prior
    beta_shift: Array  # (p,) the precision times the prior mean
    reference: Reference


class Basis(NamedTuple):
    """How the sampler's coefficients and rows relate to the user's."""

    transform: Array  # (p, p)
    origin: Array  # (p,) the least-squares fit
    row_order: Array

    def to_user(self, coefficients: Array) -> Array:
        return self.origin + coefficients @ self.transform.T


def build_target(
    response: Array,
    design: Array,
    graph: Graph,
    site_index: Array,
    kernel: Kernel,
    priors: dict[str, Prior],
    beta_mean: Array,
    beta_precision: Array,
) -> tuple[Target, Basis]:
    """Recast the regression so that no choice of units or offsets can make it ill-conditioned."""
    n = len(graph.sequence)
    slot = graph.slot_of_site[site_index]
    row_order = np.argsort(slot, kind="stable")
    slot, response = slot[row_order], response[row_order]
    orthonormal, triangle = np.linalg.qr(design[row_order])
    transform = solve_triangular(triangle, np.eye(len(triangle)))
    projection = orthonormal.T @ response
    basis = Basis(transform, transform @ projection, row_order)
    site_design = np.zeros((n, design.shape[1]))
    np.add.at(site_design, slot, orthonormal)
    correlation_priors = {
        name: prior
        for name, prior in priors.items()
        if name not in ("sigma_sq", "tau_sq") and prior is not None
    }
    target = Target(
        response=response - orthonormal @ projection,
        design=orthonormal.T.copy(),
        slot=None if len(slot) == n else slot,
        site_design=(site_design / np.bincount(slot)[:, None]).T.copy(),
        neighbors=graph.neighbors,
        columns=column_pattern(graph.neighbors),
        sharing=None,
        kernel=kernel,
        correlation_priors=correlation_priors,
        variance_prior=priors["sigma_sq"],
        noise_prior=priors["tau_sq"],
        beta_precision=transform.T @ beta_precision @ transform,
        beta_shift=transform.T @ beta_precision @ (beta_mean - basis.origin),
        reference=Reference(np.zeros((2, n)), np.float64(0)),
    )
    return target, basis


def kernel_at(target: Target, theta: Array) -> Kernel:
    """`theta` holds the logarithms of the sampled correlation parameters, by sorted name."""
    names = sorted(target.correlation_priors)
    return replace(target.kernel, **{name: jnp.exp(theta[i]) for i, name in enumerate(names)})


def to_rows(target: Target, by_site: Array) -> Array:
    return by_site if target.slot is None else take(by_site, target.slot)


def sum_by_site(target: Target, by_row: Array) -> Array:
    if target.slot is None:
        return by_row
    totals = jnp.zeros(target.neighbors.shape[0])
    return totals.at[target.slot].add(by_row, indices_are_sorted=True, mode="promise_in_bounds")
