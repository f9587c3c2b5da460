"""Slow, plain versions of what the package does fast. They share no code with it."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist


def covariance(a, b, sigma_sq, phi):
    return sigma_sq * np.exp(-phi * cdist(a, b))


def maximin(points, placed=None):
    remaining = sorted(range(len(points)), key=lambda i: tuple(points[i]))
    order = []
    if placed is None:
        center = points[remaining].mean(axis=0)
        order.append(min(remaining, key=lambda i: np.sum((points[i] - center) ** 2)))
        remaining.remove(order[0])
        placed = points[:0]
    while remaining:
        before = np.vstack([placed, points[order]])
        order.append(max(remaining, key=lambda i: np.sum((before - points[i]) ** 2, 1).min()))
        remaining.remove(order[-1])
    return order


def nearest(candidates, point, m):
    return np.argsort(np.sum((candidates - point) ** 2, axis=1), kind="stable")[:m]


def conditional(points, site, neighbors, phi):
    """B and F at unit variance."""
    between = covariance(points[neighbors], points[[site]], 1, phi)[:, 0]
    weights = np.linalg.solve(covariance(points[neighbors], points[neighbors], 1, phi), between)
    return weights, 1 - weights @ between


def nngp_precision(points, m, sigma_sq, phi, stand_in=None):
    """Conditioning in the given order. Site i takes B and F from site `stand_in[i]`."""
    n = len(points)
    neighbors = [nearest(points[:i], points[i], m) for i in range(n)]
    root = np.eye(n)
    for i in range(1, n):
        source = i if stand_in is None else stand_in[i]
        weights, variance = conditional(points, source, neighbors[source], phi)
        root[i, neighbors[i]] = -weights
        root[i] /= np.sqrt(variance)
    return root.T @ root / sigma_sq


def normal_log_density(precision, value):
    return (np.linalg.slogdet(precision / (2 * np.pi))[1] - value @ precision @ value) / 2


def simulate(n, seed=0, sigma_sq=1.0, phi=4.0, tau_sq=0.2, points=None):
    """A table from the dense model z = 1 + 2 u + w + noise at sites (x, y)."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2)) if points is None else points
    root = np.linalg.cholesky(covariance(points, points, sigma_sq, phi) + 1e-10 * np.eye(n))
    u, w = rng.standard_normal(n), root @ rng.standard_normal(n)
    z = 1 + 2 * u + w + np.sqrt(tau_sq) * rng.standard_normal(n)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "u": u, "w": w, "z": z})


def space_time_covariance(a, b, sigma_sq, phi, phi_time):
    """Between points whose last coordinate is the time."""
    apart = np.hypot(phi * cdist(a[:, :-1], b[:, :-1]), phi_time * cdist(a[:, -1:], b[:, -1:]))
    return sigma_sq * np.exp(-apart)


def survey_covariance(a, b, lasting, passing):
    return covariance(a[:, :-1], b[:, :-1], *lasting) + space_time_covariance(a, b, *passing)
