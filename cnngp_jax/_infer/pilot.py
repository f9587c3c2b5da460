"""A cheap estimate of the covariance parameters, from which chains start.

It maximises the posterior of the nearest-neighbour model for y itself, with beta integrated out,
on a weighted sample of the sites that holds all of the coarse ones, since they tell the range.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from scipy.optimize import minimize

from cnngp_jax._gp.graph import (
    Graph,
    build_graph,
    neighborhoods,
    sample_sites,
)
from cnngp_jax._gp.host_lanes import Batch, factored, in_lanes
from cnngp_jax._gp.kernel import Kernel, Noisy, Number
from cnngp_jax._model.packing import Packing
from cnngp_jax._model.parameters import Table, guesses, kind_of
from cnngp_jax._runtime.types import Array, Floats, Ints, Item
from cnngp_jax._runtime.xla import host_jit

_NEIGHBORS = 10
_WIDEST_SD = 0.7


class KernelForm(Protocol):
    """A pytree that makes a kernel from named values."""

    def at(self, values: Mapping[str, Number]) -> Kernel: ...

    def log_prior(self, values: Mapping[str, Number]) -> Array | float:
        """Beyond each parameter's own."""

    def first_steps(self, names: list[str]) -> Floats:
        """From the guess to the points at the best of which the search begins."""


class OneKernel(NamedTuple):
    kernel: Kernel

    def at(self, values: Mapping[str, Number]) -> Kernel:
        return self.kernel._with(values)

    def log_prior(self, values: Mapping[str, Number]) -> float:
        return 0.0

    def first_steps(self, names: list[str]) -> Floats:
        return np.outer([0, -1, 1, -2, 2, -3, 3], ["phi" in name for name in names])


def unlabelled(named: Mapping[str, Item], label: str) -> dict[str, Item]:
    return {name.removesuffix(label): item for name, item in named.items() if name.endswith(label)}


class Pilot(NamedTuple):
    """A normal approximation to the posterior of some parameters, on their free scale."""

    packing: Packing
    mode: Floats
    root: Floats  # of the covariance
    allows: Callable[[Floats], bool]  # whether the prior and the factorisations admit a point

    def step_from_mode(self, step: Floats | float) -> dict[str, Array]:
        """The parameters a step away, or as far along it as is allowed."""
        allowed = (share for share in 0.8 ** np.arange(40) if self.allows(self.mode + share * step))
        return self.packing.unpack(self.mode + next(allowed, 0.0) * step)

    def sample(self, count: int = 400) -> dict[str, Array]:
        """Draws of each parameter, held within what the priors allow."""
        steps = self.root @ np.random.default_rng(0).standard_normal((len(self.mode), count))
        draws = self.packing.unpack(self.mode + steps.T)
        for name, step, unit in zip(self.packing.names, steps, np.eye(len(steps)), strict=True):
            low, high = (self.step_from_mode(unit * end)[name] for end in (step.min(), step.max()))
            draws[name] = np.clip(draws[name], low, high)
        return draws

    def dispersed(self, rng: np.random.Generator) -> dict[str, Array]:
        wide, floor = rng.standard_normal((2, len(self.mode)))
        return self.step_from_mode(1.5 * self.root @ wide + 0.05 * floor)


class _Sample(NamedTuple):
    batches: list[Batch]
    values: Floats  # (count, m + 1, p + 1) site means of the design, then of the response
    weight: Floats  # (count,)
    repeats: int  # rows less sites
    within_squares: float


def run_pilot(
    graph: Graph,
    slot: Ints,
    response: Floats,
    design: Floats,
    form: KernelForm,
    table: Table,
    effort: int = 1,
    noiseless: bool = False,
) -> Pilot:
    """A `noise_ratio` in the table ties tau_sq to sigma_sq. `effort` multiplies the sample's size.

    If `noiseless`, it keeps to kernels that can be factored without their noise too, as w's must.
    """
    packing, guess = Packing((), table), guesses(table)
    sample = _draw_sample(graph, slot, response, design, effort)
    probes = list(in_lanes(neighborhoods(graph, sample_sites(graph, coarse=100, fine=400)[0])))
    with jax.enable_x64(True):
        on_device = jax.device_put((form, table))

    def likelihood(point: Floats) -> float:
        return _log_likelihood(sample, form, guess | packing.unpack(point))

    def cost(point: Floats) -> float:
        with jax.enable_x64(True):
            log_prior = float(_log_prior(on_device, point))
        return -log_prior - likelihood(point) if np.isfinite(log_prior) else np.inf

    def allows(point: Floats) -> bool:
        if not np.isfinite(cost(point)):
            return False
        kernel = form.at(guess | packing.unpack(point))
        return not noiseless or bool(np.isfinite(factored(kernel, probes).log_sd).all())

    names, start = packing.names, np.asarray(packing.pack(guess))

    start = min(map(start.__add__, form.first_steps(names)), key=cost)
    if not np.isfinite(cost(start)):
        raise ValueError(
            f"The covariance cannot be factored at the starting values {guess}. "
            "Check the kernel and the priors."
        )
    if names:
        starts = [start, *(s for s in _other_starts(names, start, guess) if np.isfinite(cost(s)))]
        start = min((_descend(cost, point) for point in starts), key=cost)
        if not allows(start):
            start = _descend(lambda point: cost(point) if allows(point) else np.inf, starts[0])
    root = _covariance_root(lambda point: -likelihood(point), start)
    return Pilot(packing, start, root, allows)


def _other_starts(names: list[str], start: Floats, guess: dict[str, float]) -> Iterator[Floats]:
    """Only while the angles and a sum's shares still have their default guesses."""
    # While two decays are equal their angle has no effect.
    if any(turns := [kind_of(name) == "angle" and guess[name] == 0 for name in names]):
        yield start + np.pi / 4 * np.array(turns)
    if guess.get("ratio_2") == 1:  # Which part takes the long range?
        decays = np.array(["phi" in name for name in names])
        if decays.sum() > 1:
            yield np.where(decays, 2 * start[decays].mean() - start, start)


def _descend(cost: Callable[[Floats], float], start: Floats) -> Floats:
    simplex = np.vstack([start, start - 0.7 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 0.05, "adaptive": len(start) > 2}
    return minimize(cost, start, method="Nelder-Mead", options=options).x


def _draw_sample(
    graph: Graph, slot: Ints, response: Floats, design: Floats, effort: int
) -> _Sample:
    occupied, slot = np.unique(slot, return_inverse=True)
    n, counts = len(occupied), np.bincount(slot)
    if n < len(graph.sequence):
        # A response seen at only some sites needs neighbours among those.
        in_order = np.argsort(np.argsort(graph.sequence)[occupied])
        graph = build_graph(graph.points[occupied[in_order]], graph.m, maximin=False)
        slot = graph.slot_of_site[np.argsort(in_order)[slot]]
        counts = np.bincount(slot)
    means = np.column_stack([np.bincount(slot, row) / counts for row in (*design, response)])
    slots, weight = sample_sites(graph, coarse=300 * effort, fine=1000 * effort)
    nearest = graph._replace(neighbors=graph.neighbors[:, : _NEIGHBORS + 5 * (effort > 1)])
    members = np.column_stack([nearest.neighbors[slots], slots])
    batches = list(in_lanes(neighborhoods(nearest, slots), 1 / counts[members]))
    within_squares = float(np.sum((response - means[slot, -1]) ** 2))
    return _Sample(batches, means[members], weight, len(slot) - n, within_squares)


@np.errstate(all="ignore")
def _log_likelihood(sample: _Sample, form: KernelForm, values: Mapping[str, Any]) -> float:
    kernel = form.at(values)
    ratio = values.get("noise_ratio", values["tau_sq"] / kernel.sigma_sq)
    kernel, tau_sq = Noisy.around(kernel, ratio), ratio * kernel.sigma_sq
    weights, log_sd = factored(kernel, sample.batches)
    log_sd = log_sd[:, 0] + np.log(kernel.sigma_sq) / 2
    errors = sample.values[:, -1] - (weights @ sample.values[:, :-1])[:, 0]
    errors *= (np.sqrt(sample.weight) * np.exp(-log_sd))[:, None]
    # The ridge stands in for the rows that a rare factor level has outside the sample.
    ridge = np.r_[np.full(errors.shape[1] - 1, 1e-6 / (kernel.sigma_sq + tau_sq)), 0]
    try:
        pivots = np.diag(np.linalg.cholesky(errors.T @ errors + np.diag(ridge)))
    except np.linalg.LinAlgError:
        return -np.inf
    total = -sample.weight @ log_sd - np.sum(np.log(pivots[:-1])) - pivots[-1] ** 2 / 2
    total -= (sample.repeats * np.log(tau_sq) + sample.within_squares / tau_sq) / 2
    return float(total) if np.isfinite(total) else -np.inf


@host_jit
def _log_prior(fixed: tuple[KernelForm, Table], point: Array) -> Array:
    packing = Packing((), fixed[1])
    values: dict[str, Any] = guesses(fixed[1]) | packing.unpack(point)
    return packing.log_prior(values) + fixed[0].log_prior(values)


def _covariance_root(cost: Callable[[Floats], float], mode: Floats, step: float = 0.05) -> Floats:
    steps = step * np.eye(len(mode))
    hessian = np.zeros_like(steps)
    with np.errstate(invalid="ignore"):
        for i, j in zip(*np.tril_indices(len(mode)), strict=True):
            same, opposed = steps[i] + steps[j], steps[i] - steps[j]
            change = cost(mode + same) + cost(mode - same) - cost(mode + opposed)
            hessian[i, j] = (change - cost(mode - opposed)) / (4 * step**2)
    curvatures, axes = np.linalg.eigh(np.where(np.isfinite(hessian), hessian, 0.0))
    return axes / np.sqrt(np.maximum(curvatures, _WIDEST_SD**-2))
