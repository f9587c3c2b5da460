"""Clusters of sites by their features, at any number of clusters."""

import numpy as np

from cnngp_jax._types import Floats, Ints

_CANDIDATES = 20_000
_LLOYD_STEPS = 2
_DISTANCES_AT_ONCE = 2_000_000


class Representatives:
    """Site i loses `|features[i] - features[r]|^2 + stakes[i] @ (sums[i] - sums[r])^2` to r.

    Representatives are promoted worst served first, so those of fewer clusters are a prefix of
    those of more, and the sites that nothing else resembles end up exact.
    """

    def __init__(self, features: Floats, sums: Floats, stakes: Floats) -> None:
        self._points = np.hstack([features, sums])
        self._stakes, self._n_plain = stakes, features.shape[1]
        everyone = np.arange(len(features))
        middle = np.median(self._points[:: 1 + len(features) // _CANDIDATES], axis=0)
        losses = self._losses(everyone, middle)
        self._promoted = [int(np.argmin(losses))]
        worst = np.argsort(-losses, kind="stable")[:_CANDIDATES]
        self._pool = np.union1d(worst, everyone[:: 1 + len(features) // _CANDIDATES])
        self._served = self._losses(self._pool, self._points[self._promoted[0]])
        self._served[self._pool == self._promoted[0]] = -1

    def choose(self, count: int, sites: Ints, weight: Floats) -> Ints:
        """`count` representatives, moved to their clusters' medoids among weighted `sites`."""
        while len(self._promoted) < min(count, len(self._pool)):
            worst = np.argmax(self._served)
            self._promoted.append(int(self._pool[worst]))
            losses = self._losses(self._pool, self._points[self._pool[worst]])
            self._served = np.minimum(self._served, losses)
            self._served[worst] = -1
        chosen = np.array(self._promoted[:count])
        for _ in range(_LLOYD_STEPS):
            members, weights = np.r_[sites, chosen], np.r_[weight, ~np.isin(chosen, sites)]
            labels = self.assign(members, chosen)
            means = np.zeros((len(chosen), self._points.shape[1]))
            np.add.at(means, labels, weights[:, None] * self._points[members])
            means /= np.maximum(np.bincount(labels, weights, len(chosen)), 1)[:, None]
            order = np.lexsort((self._losses(members, means[labels]), labels))
            chosen = members[order[np.unique(labels[order], return_index=True)[1]]]
        return chosen

    def assign(self, sites: Ints, chosen: Ints) -> Ints:
        """For each site, the position in `chosen` of the representative that serves it best."""
        centers = self._points[chosen].astype(np.float64)
        plain, sums = centers[:, : self._n_plain], centers[:, self._n_plain :]
        labels = np.empty(len(sites), dtype=np.intp)
        step = max(1, _DISTANCES_AT_ONCE // max(centers.shape))
        for start in range(0, len(sites), step):
            some = sites[start : start + step]
            points, stakes = self._points[some].astype(np.float64), self._stakes[some]
            points[:, self._n_plain :] *= stakes
            losses = np.sum(plain**2, axis=1) + stakes @ sums.T**2 - 2 * points @ centers.T
            labels[start : start + step] = np.argmin(losses, axis=1)
        # Rounding must not part a representative from its own cluster.
        own = np.full(len(self._points), -1)
        own[chosen] = np.arange(len(chosen))
        return np.where(own[sites] >= 0, own[sites], labels)

    def _losses(self, sites: Ints, centers: Floats) -> Floats:
        squares = np.square(self._points[sites] - centers, dtype=np.float32)
        weighted = squares[:, self._n_plain :] * self._stakes[sites]
        return squares[:, : self._n_plain].sum(axis=1) + weighted.sum(axis=1)
