"""Default priors of the covariance, which follow the units of the data."""

import re
from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist

from cnngp_jax._families.base import DefaultPrior
from cnngp_jax._fitting.priors import kind
from cnngp_jax._geometry.sites import close_spacing, diameter
from cnngp_jax._kernels.base import Kernel, is_angle
from cnngp_jax._kernels.space_time import time_step
from cnngp_jax._types import Floats


def variance_default(variance: float, first_release: bool) -> DefaultPrior:
    """A penalised-complexity prior: sigma is exponential, so its square is Weibull."""
    with jax.enable_x64(True):
        prior = (
            dist.InverseGamma(2.0, variance / 2) if first_release else dist.Weibull(variance, 0.5)
        )
    return DefaultPrior(prior, 0.8 * variance)


def time_decay_default(times: Floats) -> DefaultPrior:
    """From a pattern that hardly changes in all the data, to one that is new at every step."""
    span, step = float(np.ptp(times)), time_step(times)
    with jax.enable_x64(True):
        return DefaultPrior(dist.LogUniform(0.3 / span, 10 / step), (span * step) ** -0.5)


def kernel_defaults(kernel: Kernel, sites: Floats, sample_nu: bool) -> dict[str, DefaultPrior]:
    extent = np.ptp(sites, axis=0)
    extent = np.where(extent > 0, extent, extent.max())

    @cache
    def decays(per_axis: bool) -> tuple[float, float]:
        scaled = sites / extent if per_axis else sites
        return 0.3 / diameter(scaled), 3 / close_spacing(scaled)

    parameters = kernel._parameters()
    defaults, n_parts = {}, len(kernel._terms())
    with jax.enable_x64(True):
        for name, value in list(parameters.items())[1:]:
            if kind(name) == "phi":
                axis, part = re.search(r"phi_(\d+)$", name), re.match(r"part(\d+)", name)
                # Axes may be in units of their own, as space and time are, unless they can turn.
                per_axis = bool(axis) and re.sub(r"phi_\d+$", "angle", name) not in parameters
                slowest, fastest = decays(per_axis)
                unit = extent[int(axis[1]) - 1] if per_axis and axis else 1.0
                # The parts of a sum start apart, the longest range first.
                place = (int(part[1]) if part else 1) / (n_parts + 1)
                guess = slowest * (fastest / slowest) ** place / unit
                defaults[name] = DefaultPrior(
                    dist.LogUniform(slowest / unit, fastest / unit), guess
                )
            elif is_angle(name):
                defaults[name] = DefaultPrior(dist.Uniform(-np.pi, np.pi), 0.0)
            elif kind(name) == "ratio":
                defaults[name] = DefaultPrior(dist.LogNormal(0.0, 2.0), 1.0)
            elif kind(name) == "nu" and sample_nu:
                defaults[name] = DefaultPrior(dist.LogUniform(0.25, 3.0), 1.0)
            else:
                defaults[name] = DefaultPrior(float(value), float(value))
    return defaults
