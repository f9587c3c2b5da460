"""Where chains start: the priors as a first pilot settles them, and a first approximation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

from cnngp_jax._gp.anchored import Anchored
from cnngp_jax._gp.geometry import BareGeometry, Clustering
from cnngp_jax._gp.graph import Graph
from cnngp_jax._gp.kernel import Kernel, Noisy, Number, is_angle
from cnngp_jax._gp.space_time import SpaceTime
from cnngp_jax._infer.anchoring import Range, first_geometry
from cnngp_jax._infer.assembly import assemble
from cnngp_jax._infer.estimates import Pilots
from cnngp_jax._infer.sampler import Sampler
from cnngp_jax._infer.steps import Proposal
from cnngp_jax._infer.target import Draws, Position, Target
from cnngp_jax._model.model_priors import (
    ModelPriors,
    decays_are_alike,
    model_priors,
    parameter_table,
)
from cnngp_jax._model.packing import Covariance, decays_of
from cnngp_jax._model.parameters import (
    Parameter,
    Scale,
    Table,
    Values,
    guesses,
    labelled,
    prior,
    with_guesses,
)
from cnngp_jax._model.specification import Specification
from cnngp_jax._runtime.types import Array, Ints
from cnngp_jax._runtime.xla import Label


def settle_priors(spec: Specification) -> ModelPriors:
    """A first pilot finds the metric, the angle's quarter turn and the order of a sum's parts."""
    table, has_parts = parameter_table(spec), len(spec.kernel._terms()) > 1
    if has_parts or not spec.kernel._isotropic:
        table = with_guesses(table, Pilots(spec, table).typical())
        for term in spec.observations.fields:
            kernel = Covariance(term.kernel(spec.kernel), Label(term.label)).kernel_of(
                guesses(table)
            )
            if has_parts and not spec.priors.by_name:
                table = with_guesses(table, labelled(_longest_first(kernel), term.label))
            for angle in filter(
                is_angle, kernel._parameters() if decays_are_alike(spec.priors) else ()
            ):
                table = _with_angle_centered(
                    table, *(name + term.label for name in (angle, *decays_of(angle)))
                )
    return model_priors(spec, table)


def _longest_first(kernel: Kernel) -> dict[str, Number]:
    """Where the parts of a sum are all alike, the pilot's order is mere chance."""
    terms = kernel._terms()
    if len({str(jax.tree.structure(term)) for term in terms}) > 1 or len(terms) == 1:
        return {}
    if len({getattr(term, "nu", None) for term in terms}) > 1:
        return {}
    return reduce(add, sorted(terms, key=lambda term: np.prod(np.array(term.phi))))._parameters()


def _with_angle_centered(table: Table, angle: str, first: str, second: str) -> Table:
    """A quarter turn that swaps the decays changes nothing, so sample within one quarter turn."""
    decays = sorted(own := [table[name].guess for name in (first, second)])
    middle = (table[angle].guess + np.pi / 2 * (1 + (own != decays))) % np.pi - np.pi / 2
    quarter = Parameter(
        prior(dist.Uniform, middle - np.pi / 4, middle + np.pi / 4), middle, Scale.REAL
    )
    return with_guesses(table, {first: decays[0], second: decays[1]}) | {angle: quarter}


class Sampled(NamedTuple):
    """Estimates as those of `Pilots`, from draws of an approximate posterior."""

    draws: Draws  # each of shape (count, ...)

    @property
    def beta(self) -> Array:
        return np.asarray(np.median(self.draws.beta, axis=0))

    @property
    def plausible(self) -> dict[str, Array]:
        return self.draws.values

    def typical(self) -> dict[str, Array]:
        return {name: np.asarray(np.median(each)) for name, each in self.draws.values.items()}

    def dispersed(self, rng: np.random.Generator) -> dict[str, Array]:
        number = rng.integers(len(self.draws.beta))
        return {name: np.asarray(each[number]) for name, each in self.draws.values.items()}


class Start:
    """A model made ready to sample, about the `pilots`' estimates or some `better` ones.

    Unless it is `final`, its approximation only has to carry the chains to the posterior.
    """

    def __init__(
        self,
        spec: Specification,
        priors: ModelPriors,
        final: bool = True,
        pilots: Pilots | None = None,
        better: Sampled | None = None,
    ) -> None:
        self.pilots = pilots = pilots or Pilots(spec, priors.parameters)
        self._estimates = estimates = better or pilots
        self._samples_w, self.basis = not spec.collapsed, pilots.stacked.basis
        graphs = pilots.graphs(estimates.typical())
        self.geometries = tuple(
            _geometry(*graph, covariance, spec.clustering, estimates.plausible, final)
            for graph, covariance in zip(graphs, priors.covariances, strict=True)
        )
        self.target = assemble(spec.observations, pilots.stacked, self.geometries, priors)

    def typical(self) -> Position:
        return self._position(self._estimates.typical())

    def plausible(self, count: int = 48) -> Values:
        rng = np.random.default_rng(0)
        return jax.tree.map(
            lambda *each: np.array(each), *(self._estimates.dispersed(rng) for _ in range(count))
        )

    def dispersed(
        self, sampler: Sampler, target: Target, count: int, rng: np.random.Generator
    ) -> list[tuple[Position, tuple[Proposal, ...]]]:
        """`target` is this one as the sampler has prepared it."""
        positions = [self._position(self._estimates.dispersed(rng)) for _ in range(count)]
        proposals = [
            sampler.first_proposals(target, each, self._estimates.plausible) for each in positions
        ]
        if target.guide is not None:
            positions = [each._replace(w=target.guide.normal.w) for each in positions]
        return list(zip(revived(target, [*positions, self.typical()]), proposals, strict=False))

    def _position(self, values: dict[str, Array]) -> Position:
        # A working response that is not the response itself holds much noise.
        w = [each * (1 if self.target.family.quadratic else 0.5) for each in self.pilots.residuals]
        w += [np.zeros(geometry.n_sites) for geometry in self.geometries[len(w) :]]
        starts = [component.start() for component in self.target.components]
        values = values | {name: each for own, _ in starts for name, each in own.items()}
        return Position(
            tuple(w) * self._samples_w,
            self._estimates.beta,
            values,
            tuple(own for _, own in starts),
        )


def revived(target: Target, positions: Sequence[Position]) -> list[Position]:
    """A chain that stands where the covariance cannot be factored could never move again.

    It takes the position of one that can, and its own random numbers part them.
    """
    alive = [position for position in positions if _is_alive(target, position)]
    if not alive:
        raise ValueError(
            "The covariance cannot be factored where any chain stands. Check that the kernel is "
            "positive definite for all that its priors allow, or use fewer neighbors."
        )
    return [each if any(each is other for other in alive) else alive[0] for each in positions]


def _is_alive(target: Target, position: Position) -> bool:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(position)):
        return False
    return all(
        np.isfinite(each.host_factors(position.values)[1]).all() for each in target.processes
    )


def _geometry(
    graph: Graph,
    site_index: Ints,
    covariance: Covariance,
    clustering: Clustering,
    plausible: Values,
    final: bool,
) -> BareGeometry:
    if (
        isinstance(clustering, Anchored)
        and clustering.kernel
        and isinstance(covariance.kernel, Noisy)
    ):
        anchor = Noisy.around(
            clustering.kernel, float(np.median(plausible["tau_sq"] / plausible["sigma_sq"]))
        )
        clustering = replace(clustering, kernel=anchor)
    if isinstance(clustering, Anchored) and isinstance(covariance.kernel, SpaceTime):
        clustering = replace(clustering, kernel=None)  # The user's anchor knows no time.
    extent = Range.of(covariance.theta_of(plausible))
    return first_geometry(graph, site_index, covariance, clustering, extent, final)
