"""Spatial processes: w of each response, and any coefficient that varies in space.

A row adds `loading * covariate * w[site]` to eta. Several responses follow the linear model of
coregionalisation: response g loads freely on the processes of the earlier ones, and with one on its
own. The default prior of a decay runs from a range beyond the map to one below the sites' spacing.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import ClassVar

import numpy as np
import numpyro.distributions as dist

from cnngp_jax._gp.geometry import Clustering
from cnngp_jax._gp.kernel import Kernel, is_angle
from cnngp_jax._gp.sites import close_spacing, diameter
from cnngp_jax._gp.space_time import Distinctness
from cnngp_jax._model.parameters import (
    Parameter,
    Scale,
    Table,
    kind_of,
    labelled,
    prior,
    variance_parameter,
)
from cnngp_jax._model.rows import FittedRows
from cnngp_jax._model.terms.base import Scales, Term
from cnngp_jax._runtime.types import Floats, Ints


@dataclass(frozen=True, kw_only=True, eq=False)
class Field(Term):
    description = "varying coefficients"
    loading_sd: ClassVar[float] = 2.5  # of its prior, over the ratio of the two responses' sds
    rows: FittedRows
    name: str = ""  # such as "[ndvi]"; empty for a response's own w
    column: int | None = None  # of the design, that multiplies it

    @classmethod
    def learn(cls, rows: FittedRows) -> Iterator["Field"]:
        names, responses = rows.design.names, list(enumerate(rows.suffixes))
        if not rows.model.factors:
            yield from (cls(rows=rows, response=g, suffix=suffix) for g, suffix in responses)
        for name in rows.model.varying:
            if name not in names or name == "Intercept":
                others = [other for other in names if other != "Intercept"]
                raise ValueError(f"varying must name coefficients among {others}, not {name!r}.")
            own = partial(cls, rows=rows, name=f"[{name}]", column=names.index(name))
            yield from (own(response=g, suffix=suffix) for g, suffix in responses)

    @property
    def label(self) -> str:
        """What is appended to the names of its parameters."""
        return self.name + self.suffix

    @property
    def loadings(self) -> tuple[str | float, ...]:
        """By response: a number, or the name of a parameter."""
        return tuple(
            f"loading{suffix[:-1]}, {self.suffix[1:]}"
            if g > self.response and not self.name
            else float(g == self.response)
            for g, suffix in enumerate(self.rows.suffixes)
        )

    @property
    def sites(self) -> tuple[Floats, Ints]:
        """Its distinct points, and each row's among them."""
        return self.rows.sites, self.rows.site_index

    @property
    def nested(self) -> bool:
        """Whether it has sites of its own, each of which lies at a site of the first field."""
        return False

    def kernel(self, chosen: Kernel) -> Kernel:
        return chosen

    def distinctness(self, of: "Field") -> Distinctness | None:
        """A further factor that it adds to the default prior of that field's decays."""
        return None

    def require_possible(self, clustering: Clustering) -> None:
        """Refuse a clustering that cannot approximate it."""

    def parameters(self, scales: Scales) -> Table:
        variance = scales.variances[self.response]
        if self.column is not None:
            variance /= 2 * float(np.mean(self.rows.matrix[:, self.column] ** 2))
        own = kernel_defaults(scales.kernel, self.rows.sites, scales.sample_nu)
        table = labelled({"sigma_sq": variance_parameter(variance)} | own, self.label)
        for name, other in zip(self.loadings, scales.variances, strict=True):
            if isinstance(name, str):
                unit = (other / variance) ** 0.5
                table[name] = Parameter(
                    prior(dist.Normal, 0, self.loading_sd * unit), 0.0, Scale.REAL, unit
                )
        return table


def kernel_defaults(kernel: Kernel, sites: Floats, sample_nu: bool) -> Table:
    extent = np.ptp(sites, axis=0)
    extent = np.where(extent > 0, extent, extent.max())

    @cache
    def decays(per_axis: bool) -> tuple[float, float]:
        scaled = sites / extent if per_axis else sites
        return 0.3 / diameter(scaled), 3 / close_spacing(scaled)

    parameters = kernel._parameters()
    defaults, n_parts = {}, len(kernel._terms())
    for name, value in list(parameters.items())[1:]:
        if kind_of(name) == "phi":
            axis, part = re.search(r"phi_(\d+)$", name), re.match(r"part(\d+)", name)
            # Axes may be in units of their own, as space and time are, unless they can turn.
            per_axis = bool(axis) and re.sub(r"phi_\d+$", "angle", name) not in parameters
            slowest, fastest = decays(per_axis)
            unit = extent[int(axis[1]) - 1] if per_axis and axis else 1.0
            # The parts of a sum start apart, the longest range first.
            place = (int(part[1]) if part else 1) / (n_parts + 1)
            guess = slowest * (fastest / slowest) ** place / unit
            defaults[name] = Parameter(
                prior(dist.LogUniform, slowest / unit, fastest / unit), guess
            )
        elif is_angle(name):
            defaults[name] = Parameter(prior(dist.Uniform, -np.pi, np.pi), 0.0, Scale.REAL)
        elif kind_of(name) == "ratio":
            defaults[name] = Parameter(prior(dist.LogNormal, 0.0, 2.0), 1.0)
        elif kind_of(name) == "nu" and sample_nu:
            defaults[name] = Parameter(prior(dist.LogUniform, 0.25, 3.0), 1.0)
        else:
            defaults[name] = Parameter(None, float(value))
    return defaults
