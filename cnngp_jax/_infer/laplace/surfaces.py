"""Variance surfaces, which are no part of the linear predictor.

The normal posterior of u gives each site's innovation, and each row's error, a share of an
observation and a square. As data on a variance, those have the true likelihood's slope (MacKay
1992). The layers' factors are drawn given them, the normal is made again at their mean, and so on.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from cnngp_jax._gp.sites import sum_by
from cnngp_jax._infer.chain import Moments
from cnngp_jax._infer.components.surfaces import SurfaceMoves, slope_precision, spread_log_prior
from cnngp_jax._infer.laplace.search import Point, Search
from cnngp_jax._infer.target import Effect, Target
from cnngp_jax._runtime.types import Floats

# The contrasts between places grow at each round, and have all but settled after so many.
_ROUNDS, _SWEEPS = 6, 24
# The sd of a trend in the log variance. The rounds find a gentler one better than a rough start.
_STEEP = 1.5
_SPREADS = np.geomspace(0.01, 0.8, 24)  # that a layer may have, which span its prior


class Drawn(NamedTuple):
    effects: Floats  # (draws, cells) the log factors
    spreads: dict[str, Floats]  # as in the summary

    def by_chain(self, chains: int) -> tuple[Floats, Moments]:
        moments = Moments(*(of(self.effects, axis=0, dtype=float) for of in (np.mean, np.var)))
        return self.effects.reshape(chains, -1, self.effects.shape[1]), moments


class Surface:
    """Pairs are of the process and the noise, by site."""

    def __init__(self, moves: SurfaceMoves, rng: np.random.Generator) -> None:
        self._moves, self._rng = moves, rng
        self._layers = [each for block in moves.blocks for each in zip(*block, strict=True)]
        self._factors = [np.zeros(counts.shape[1]) for _, counts, _ in self._layers]
        self._trend, self._slopes = np.asarray(moves.trend), np.zeros(len(moves.trend))
        self._local = np.zeros((2, len(self._layers[0][0])))  # the logarithms at their mean
        self._rows = np.asarray(moves.share) > 0

    def effect(self) -> Effect:
        slot, (process, noise) = self._moves.slot, self._local
        scale = None if slot is None else np.exp(self._rows * noise[slot])
        return Effect(None, scale, {self._moves.response[0]: np.exp(process / 2)})

    def tilt_to(self, target: Target) -> None:
        """Start the trend at that of the differences between neighbours, or noise would take it."""
        if not len(self._slopes) or (slot := self._moves.slot) is None:
            return
        nearest = np.asarray(target.processes[0].sites.neighbors)[:, 0]
        rows = np.bincount(slot, self._rows)
        means = np.bincount(slot, self._rows * target.response) / np.maximum(rows, 1)
        shares = 1.0 * (rows * rows[nearest] > 0)
        for _ in range(_SWEEPS):
            squares = shares * (means - means[nearest]) ** 2 * np.exp(-self._slopes @ self._trend)
            squares *= shares.sum() / (squares.sum() + 1e-300)
            self._slopes += _tilt(self._rng, self._trend, self._slopes, shares, squares) / 2
        self._slopes *= np.linalg.norm(self._slopes) > _STEEP
        self._local[:] = self._logarithms()

    def drawn(self, search: Search, point: Point, count: int, last: bool) -> Drawn:
        """It moves `effect` to the mean of these draws.

        Until the `last`, the process alone tilts the trend, since the noise's own makes up for it.
        """
        shares, squares = self._evidence(search, point)
        counts = [sum_by(cells, own @ shares, n.shape[1]) for cells, n, own in self._layers]
        squares *= np.exp(self._local - self._logarithms())
        total, draws, spreads = np.zeros_like(squares), [], []
        felt = slice(1 + last)
        for _ in range(count):
            squares *= (shares.sum(1) / (squares.sum(1) + 1e-300))[:, None]  # The level is theta's.
            for (cells, _, applies), own, old in zip(
                self._layers, counts, self._factors, strict=True
            ):
                sums = np.bincount(cells, applies @ squares, len(old)) * np.exp(old)
                new = _draw_layer(self._rng, own, np.maximum(sums, 0))
                squares[applies > 0] *= np.exp(old - new)[cells]
                old[:] = new
            step = _tilt(
                self._rng, self._trend, self._slopes, shares[felt].sum(0), squares[felt].sum(0)
            )
            squares[felt] *= np.exp(-step @ self._trend)
            self._slopes += step
            total += (local := self._logarithms())
            draws.append(np.concatenate([*self._factors, self._slopes], dtype=np.float32))
            spreads.append(np.sqrt(np.sum(self._weights() * local**2, axis=1)) / 2)
        self._local = total / count
        names = (name + self._moves.response[1] for name in ("sigma_spread", "tau_spread"))
        return Drawn(np.array(draws), dict(zip(names, np.transpose(spreads), strict=True)))

    def _weights(self) -> Floats:
        """Of the sites, in the typical value."""
        n, slot = self._local.shape[1], self._moves.slot
        of_noise = np.zeros(n) if slot is None else np.bincount(slot, self._moves.share, n)
        return np.array([np.full(n, 1 / n), of_noise])

    def _logarithms(self) -> Floats:
        parts = zip(self._layers, self._factors, strict=True)
        total = np.sum([np.outer(applies, own[cells]) for (cells, _, applies), own in parts], 0)
        total += self._slopes @ self._trend
        return np.asarray(total - np.sum(self._weights() * total, axis=1, keepdims=True))

    def _evidence(self, search: Search, point: Point) -> Floats:
        """The pair of shares, and that of squares over the present local variances."""
        (k, suffix), slot = self._moves.response, self._moves.slot
        found = np.zeros((2, *self._local.shape))
        found[:, 0] = search.innovations(point, k)
        if slot is not None:
            for to, by_row in zip(found, search.errors(point, "tau_sq" + suffix), strict=True):
                to[1] = np.bincount(slot, self._rows * by_row, to.shape[1])
        return found


def _draw_layer(rng: np.random.Generator, counts: Floats, sums: Floats) -> Floats:
    """The spread with the factors integrated out, and then their logarithms."""
    rate, (own, total) = _SPREADS[:, None] ** -2, (a[counts > 0] / 2 for a in (counts, sums))
    terms = gammaln(rate + 1 + own) - gammaln(rate + 1)
    terms -= (rate + 1) * np.log1p(total / rate) + own * np.log(rate + total)
    heights = terms.sum(axis=1) + spread_log_prior(_SPREADS) + np.log(_SPREADS)
    chosen = rate[np.argmax(heights + rng.gumbel(size=len(rate)))]
    return np.asarray(np.log((chosen + sums / 2) / rng.gamma(chosen + 1 + counts / 2)))


def _tilt(
    rng: np.random.Generator, trend: Floats, slopes: Floats, shares: Floats, squares: Floats
) -> Floats:
    """A step of the slopes to a draw of their normal approximation, but never a wild one."""
    prior = float(slope_precision(slopes))
    precision = (np.maximum(shares, 0) * trend) @ trend.T / 2 + prior * np.eye(len(trend))
    pull = trend @ (squares - shares) / 2 - prior * slopes
    noise = np.linalg.cholesky(precision) @ rng.standard_normal(len(trend))
    return np.asarray(np.linalg.solve(precision, pull + noise).clip(-1, 1))


def with_surfaces(
    search: Search, point: Point, count: int, rng: np.random.Generator
) -> tuple[Search, Point, list[Drawn]]:
    """A search under the surfaces' mean, a point near its mode, and so many draws of each."""
    target = search.target
    surfaces = [Surface(each, rng) for each in target.components if isinstance(each, SurfaceMoves)]
    drawn: list[Drawn] = []

    def under(search: Search, point: Point) -> tuple[Search, Point]:
        given = target.with_effects(each.effect() for each in surfaces)
        search = search.of(given._replace(components=target.components))
        return search, search.at(point.free, point)

    for each in surfaces:
        each.tilt_to(target)
        search, point = under(search, point)
    for last in [*[False] * _ROUNDS, True] * bool(surfaces):
        point = search.mode(point)[0]
        drawn = [each.drawn(search, point, count if last else _SWEEPS, last) for each in surfaces]
        search, point = under(search, point)
    return search, point, drawn
