"""A short chain under the stand-ins, in rounds, which learns the `Guide` and the step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._infer.steps import Outcome, Proposal, adapt
from cnngp_jax._numpyro.hamiltonian.frame import MOST_STEPS, Guide, Point, Report, Visit, trajectory
from cnngp_jax._numpyro.hamiltonian.guiding import Guiding
from cnngp_jax._numpyro.hamiltonian.split import Split, refuse
from cnngp_jax._runtime.types import Array, Floats, caution
from cnngp_jax._runtime.xla import host_jit

# Each entry of theta with a slope costs two searches a round, and memory for two fields.
_MOST_DENSE = 64
# Short rounds bring the chain to the posterior, and longer ones measure it.
_MOST_APPROACHES, _APPROACH, _MOST_ROUNDS, _ROUND = 20, 15, 8, 100
_STEPS_IN_APPROACH = 16
_SETTLED = 1.0  # in sds, how far the mean of the last round may lie from where it was expected
_FIRST_SD, _MOST_GROWTH = 0.02, 10  # of an entry of theta, and of that guess in one round
_ARRIVED = 3.0  # in sds, how far a round may move the chain
_MOST_DISCORD = 0.7  # the sd of the stand-ins' error in the energy, which loses 40% of moves
_PRIOR_DRAWS = 8  # what the last round's mass counts for, beside the draws
_WANTED, _LONGEST_STEP = (
    0.8,
    0.8,
)  # the acceptance; and the step, which leaves two to a quarter turn
_LONGEST = 8.0  # of trajectories, in which xi has turned more than once


class Pilot(NamedTuple):
    guide: Guide
    step: Proposal
    thetas: Floats  # of the last round


def tuned(step: Proposal, report: Report, iteration: Array) -> Proposal:
    step = adapt(step, Outcome(step.mean, report.integrated, report.diverging, _WANTED), iteration)
    return step._replace(log_step=jnp.minimum(step.log_step, np.log(_LONGEST_STEP)))


def run_pilot(split: Split, theta: Floats, judge: Callable[[Guide, Point], Visit]) -> Pilot:
    """Again under the user's own factors, if the `judge` finds the stand-ins too far from those.

    So they are under leader clustering, and for a smooth kernel in single precision.
    """
    chain = _Chain(split, faithful=False)
    pilot = _rounds(chain, split, theta)
    visits = (judge(pilot.guide, chain.drawn(each)) for each in pilot.thetas[::10])
    if not np.std([each.energy - each.stand_in for each in visits]) < _MOST_DISCORD:
        pilot = _rounds(_Chain(split, faithful=True), split, theta)
    if pilot.guide.duration > MOST_STEPS * np.exp(pilot.step.log_step):
        caution(
            "SpatialHMC can take only tiny steps in this model, so its chains will mix slowly. "
            "Write any other random effects as a scale times standard normals, or use NUTS."
        )
    return pilot


def _rounds(chain: "_Chain", split: Split, theta: Floats) -> Pilot:
    k = _dense_count(split)
    root, scales = _FIRST_SD * np.eye(k), np.full(len(theta) - k, _FIRST_SD)
    guide = Guide(
        chain.guiding.blank(theta, k), theta[:k], np.eye(k), root, scales, np.array(np.pi / 2)
    )
    for number in range(_MOST_APPROACHES):
        guide = chain.guiding.anchored(guide, theta[None])
        guide = chain.guiding.centered(guide, theta, np.asarray(guide.root) if number else None)
        guide, grown = chain.with_curvature(guide, theta)
        thetas, free = chain.run(guide, theta, _APPROACH, _STEPS_IN_APPROACH)
        moved, theta = _standardized(guide, thetas[-1] - theta), thetas[-1]
        if number and free and not grown and moved @ moved <= _ARRIVED**2 * len(theta):
            break
    for number in range(_MOST_ROUNDS):
        thetas, free = chain.run(guide, theta, _ROUND, MOST_STEPS // 4)
        surprise = guide.reading @ (thetas.mean(axis=0)[:k] - guide.center)
        if number and free and np.all(np.abs(surprise) < _SETTLED):
            thetas = np.vstack([thetas, chain.go_on(guide, _ROUND, MOST_STEPS // 4)[0]])
            return Pilot(chain.learned(guide, thetas), chain.step, thetas)
        theta, guide = thetas[-1], chain.learned(guide, thetas)
    return Pilot(guide, chain.step, thetas)


class _Chain:
    def __init__(self, split: Split, faithful: bool) -> None:
        self.guiding, self._rng = Guiding(split, faithful), np.random.default_rng(0)
        self.step = Proposal(np.log(np.array(0.3)), np.zeros(1), np.ones(1))
        self._visits: list[Visit] = []

        def move(
            seed: Array, guide: Guide, old: Visit, step: Proposal, at: tuple[Array, Array]
        ) -> tuple[Visit, Proposal, Report]:
            size = jnp.exp(step.log_step)
            new, report = trajectory(jax.random.key(seed), split, guide, old, size, at[1], False)
            return new, tuned(step, report, at[0]), report

        self._move = host_jit(move)

    def run(self, guide: Guide, theta: Floats, length: int, most: int) -> tuple[Floats, bool]:
        """Under a new guide, so xi starts afresh."""
        point, self._visits = self.drawn(theta), []
        for start in (point, point._replace(xi=self.guiding.zeros)):
            energy, placed = self.guiding.slope(guide, start)[0]
            if np.isfinite(energy):
                self._visits.append(Visit(jax.device_put(start), placed.values, energy, energy))
                return self.go_on(guide, length, most)
        refuse("its density is not finite near the fields' mode")

    def go_on(self, guide: Guide, length: int, most: int) -> tuple[Floats, bool]:
        """The draws of theta, and whether trajectories ran their course and were accepted."""
        guide, total = jax.device_put(guide), 0.0
        for seed in self._rng.integers(2**31, size=length, dtype=np.int32):
            at = np.array(float(len(self._visits))), np.array(most)
            new, self.step, report = self._move(seed, guide, self._visits[-1], self.step, at)
            total += float(report.accept_prob)
            self._visits.append(new)
        free = total > 0.4 * length and np.exp(self.step.log_step) * most >= guide.duration
        return np.array([each.point.theta for each in self._visits[-length:]], float), bool(free)

    def with_curvature(self, guide: Guide, theta: Floats) -> tuple[Guide, bool]:
        """Its mass is the Hessian, by secants of the size of the old sds. Did one grow its most?"""
        point, k, placed = self.drawn(theta), len(guide.center), jax.device_put(guide)

        def change(direction: Floats) -> Floats:
            step = np.asarray(guide.velocity(direction)) / 2
            above, below = (
                self._pull(placed, point._replace(theta=theta + x)) for x in (step, -step)
            )
            return np.nan_to_num(above - below, nan=1e2, posinf=1e2, neginf=1e2)

        hessian = np.reshape([change(each)[:k] for each in np.eye(k, len(theta))], (k, k))
        sizes, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        signs = self._rng.choice([-1.0, 1.0], (8, len(theta))) * (np.arange(len(theta)) >= k)
        rows = np.sqrt(np.mean([change(each)[k:] ** 2 for each in signs], axis=0))
        factors = np.clip(np.abs(np.r_[sizes, rows]), _MOST_GROWTH**-2, _MOST_GROWTH**6) ** -0.5
        guide = guide._replace(
            root=guide.root @ axes * factors[:k], scales=guide.scales * factors[k:]
        )
        return guide, bool(np.any(factors >= _MOST_GROWTH))

    def learned(self, guide: Guide, thetas: Floats) -> Guide:
        """The mass is midway between the draws' precision and the gradients' covariance."""
        skip, k, placed = len(thetas) // 8, len(guide.center), jax.device_put(guide)
        center, pulls = (
            thetas[skip:].mean(axis=0),
            [self._pull(placed, x.point) for x in self._visits[skip + 1 :]],
        )
        draws = _standardized(guide, thetas[skip:] - center)
        (spread, variances), (curvature, squares) = (
            _moments(x, k) for x in (draws, np.array(pulls))
        )
        half = _power(spread, 0.5)
        inverse_mass = half @ _power(half @ curvature @ half, -0.5) @ half
        plausible = center + 1.5 * (thetas[skip:] - center)
        new = self.guiding.centered(
            self.guiding.anchored(guide, plausible), center, np.asarray(guide.root) @ half
        )
        # The slowest direction should make about a quarter turn.
        slowest = np.linalg.eigvalsh(_power(half @ curvature @ half, 0.5)).max(initial=1) ** 0.5
        return new._replace(
            root=guide.root @ _power(inverse_mass, 0.5),
            scales=guide.scales * (variances / squares) ** 0.25,
            duration=np.array(min(np.pi / 2 * slowest, _LONGEST)),
        )

    def drawn(self, theta: Floats) -> Point:
        return Point(theta, tuple(self._rng.standard_normal(x.shape) for x in self.guiding.zeros))

    def _pull(self, guide: Guide, point: Point) -> Floats:
        """The gradient in theta, standardised by the mass."""
        slope, k = np.asarray(self.guiding.slope(guide, point)[1].theta, float), len(guide.center)
        return np.r_[slope[:k] @ np.asarray(guide.root), slope[k:] * np.asarray(guide.scales)]


def _dense_count(split: Split) -> int:
    """Of whole sites."""
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in split.shapes.values())])
    return int(ends[ends <= _MOST_DENSE][-1])


def _standardized(guide: Guide, steps: Floats) -> Floats:
    first, rest = np.split(steps, [len(guide.center)], axis=-1)
    return np.concatenate([first @ np.linalg.inv(guide.root).T, rest / guide.scales], axis=-1)


def _moments(values: Floats, k: int) -> tuple[Floats, Floats]:
    """The covariance of the first k columns and the variances of the rest, shrunk towards one."""
    first, rest = np.split(values - values.mean(axis=0), [k], axis=1)
    total = len(values) + _PRIOR_DRAWS + k
    dense = (first.T @ first + (_PRIOR_DRAWS + k) * np.eye(k)) / total
    return dense, (np.sum(rest**2, axis=0) + _PRIOR_DRAWS + k) / total


def _power(matrix: Floats, exponent: float) -> Floats:
    sizes, axes = np.linalg.eigh(matrix)
    return axes * sizes**exponent @ axes.T
