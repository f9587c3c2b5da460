"""Where chains start, and the approximation that they start with."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np

from cnngp_jax._approximation.anchored import Anchored
from cnngp_jax._approximation.geometry import Clustering, Geometry
from cnngp_jax._approximation.host import host_site_conditionals
from cnngp_jax._fitting.methods.base import Method
from cnngp_jax._fitting.model_priors import ResolvedPriors
from cnngp_jax._fitting.pilots import run_pilots
from cnngp_jax._fitting.specification import Specification
from cnngp_jax._geometry.graph import Graph
from cnngp_jax._kernels.noisy import Noisy
from cnngp_jax._kernels.space_time import SpaceTime
from cnngp_jax._sampling.adaptation import Proposal
from cnngp_jax._sampling.anchoring import Range, first_geometry
from cnngp_jax._sampling.assembly import assemble
from cnngp_jax._sampling.covariance import Covariance
from cnngp_jax._sampling.sampler import Sampler
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Floats, Ints
from cnngp_jax._xla import host_scalar


class Start:
    """A model made ready to sample.

    Unless it is `final`, its approximation only has to carry the chains to the posterior.
    """

    def __init__(
        self, spec: Specification, method: Method, resolved: ResolvedPriors, final: bool = True
    ) -> None:
        self.priors = resolved.for_sampler(spec, method)
        self._pilots = pilots = run_pilots(spec, method, resolved)
        self._samples_w, self.basis = method.samples_w, pilots.stacked.basis
        self.geometries = tuple(
            _geometry(*pilots.graphs[k], covariance, spec.clustering, pilots.plausible[k], final)
            for k, covariance in enumerate(self.priors.covariances)
        )
        self.target = assemble(pilots.stacked, self.geometries, self.priors)

    def typical(self) -> Position:
        return self._position([pilot.step_from_mode(0.0) for pilot in self._pilots.by_process])

    def plausible(self, count: int = 48) -> list[Position]:
        rng = np.random.default_rng(0)
        return [self._dispersed(rng)._replace(w=()) for _ in range(count)]

    def dispersed(
        self, sampler: Sampler, target: Target, count: int, rng: np.random.Generator
    ) -> list[tuple[Position, tuple[Proposal, ...]]]:
        """`target` is this one as the sampler has prepared it."""
        positions = [self._dispersed(rng) for _ in range(count)]
        proposals = [
            sampler.first_proposals(target, each, self._pilots.plausible) for each in positions
        ]
        if target.guide is not None:
            positions = [each._replace(w=target.guide.normal.w) for each in positions]
        return list(zip(revived(target, [*positions, self.typical()]), proposals, strict=False))

    def _dispersed(self, rng: np.random.Generator) -> Position:
        return self._position([pilot.dispersed(rng) for pilot in self._pilots.by_process])

    def _position(self, estimates: Sequence[Mapping[str, float]]) -> Position:
        """From a point of each process's pilot."""
        pilots, priors = self._pilots, self.priors
        values = [pilots.values(k, each) for k, each in enumerate(estimates)]
        w = [residual * self.target.family.start_share for residual in pilots.residuals]
        w += [np.zeros(geometry.n_sites) for geometry in self.geometries[len(w) :]]
        starts = [component.start() for component in self.target.components]
        return Position(
            w=tuple(w) if self._samples_w else (),
            beta=pilots.beta,
            theta=tuple(map(Covariance.theta, priors.covariances, values)),
            sigma_sq=tuple(host_scalar(each["sigma_sq"]) for each in values),
            family_parameters=tuple(
                {name: host_scalar(each[name]) for name in names}
                for each, names in zip(values, priors.family_priors, strict=False)
            ),
            loadings=pilots.loadings,
            scalars=tuple(scalars for scalars, _ in starts),
            effects=tuple(effects for _, effects in starts),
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
    conditionals = (
        host_site_conditionals(process.sharing, process.covariance.host_kernel_at(theta))
        for process, theta in zip(target.processes, position.theta, strict=True)
    )
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(position))
    return finite and all(np.isfinite(each.log_sd).all() for each in conditionals)


def _geometry(
    graph: Graph,
    site_index: Ints,
    covariance: Covariance,
    clustering: Clustering,
    plausible: Mapping[str, Floats],
    final: bool,
) -> Geometry:
    if (
        isinstance(clustering, Anchored)
        and clustering.kernel
        and isinstance(covariance.kernel, Noisy)
    ):
        anchor = Noisy.around(clustering.kernel, float(np.median(plausible["noise_ratio"])))
        clustering = replace(clustering, kernel=anchor)
    if isinstance(clustering, Anchored) and isinstance(covariance.kernel, SpaceTime):
        clustering = replace(clustering, kernel=None)  # The user's anchor knows no time.
    extent = Range.of(np.atleast_2d(covariance.theta(plausible)))
    return first_geometry(graph, site_index, covariance, clustering, extent, final)
