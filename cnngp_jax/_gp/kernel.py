"""Covariance functions as pytrees: C(h) = sigma_sq * profile(|phi * h|).

Every leaf is a parameter, so one kernel can hold numbers, tracers or arrays of draws. `Sum` adds
kernels, and `Noisy` adds noise on the diagonal, for the methods that integrate w out.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from types import ModuleType
from typing import Self, TypeAlias, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from cnngp_jax._runtime.types import Array, Floats

# A number; or an array, which is traced or holds one value for each draw.
Number: TypeAlias = float | Array
# Coordinate differences, an array for each axis.
Lags: TypeAlias = Array | Sequence[Array]
FixedFields: TypeAlias = tuple[tuple[str, float], ...]

_OTHER_PARAMETERS = frozenset({"beta", "dispersion", "noise_ratio", "tau_sq", "w"})


def is_angle(name: str) -> bool:
    """An angle is any real number. Every other parameter is positive."""
    return name.endswith("angle")


def library_for(*values: Number) -> ModuleType:
    """NumPy for plain numbers, which JAX would round to float32 outside 64-bit mode."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


@dataclass_transform(frozen_default=True, kw_only_default=True)
@dataclass(frozen=True, kw_only=True)
class Kernel:
    """A stationary covariance: `sigma_sq * profile(phi * distance)`.

    For a kernel of your own, subclass this and write `profile` with `jax.numpy`. Annotated class
    attributes become further positive parameters.

    Args:
        sigma_sq: The variance.
        phi: The decay, in the inverse units of the coordinates; or a tuple of one for each axis.
        angle: With two decays in two dimensions, turns their axes anticlockwise, in radians.
    """

    sigma_sq: Number = 1.0
    phi: Number | tuple[Number, ...] = 1.0
    angle: Number | None = None

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, kw_only=True, repr=False)(cls)
        taken = _OTHER_PARAMETERS.intersection(field.name for field in fields(cls))
        if taken and not cls.__module__.startswith("cnngp_jax."):
            raise TypeError(f"A model has its own {min(taken)!r}. Give the kernel's another name.")
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        if isinstance(self.phi, list):
            object.__setattr__(self, "phi", tuple(self.phi))
        if self.angle is not None and not (isinstance(self.phi, tuple) and len(self.phi) == 2):
            raise ValueError("An angle needs two decays, as in phi=(1.0, 4.0).")

    def profile(self, distance: Array) -> Array:
        """The correlation at distances already multiplied by `phi`."""
        raise NotImplementedError

    def correlation(self, lags: Lags) -> Array:
        """The correlation at coordinate differences `lags`, of shape (dimensions, ...)."""
        if not isinstance(self.phi, tuple):
            return self.profile(self.phi * jnp.sqrt(sum(lag * lag for lag in lags)))
        return self.profile(root_of(self._squared_distance(lags)))

    def _squared_distance(self, lags: Lags) -> Array:
        decays = self.phi if isinstance(self.phi, tuple) else (self.phi,) * len(lags)
        if len(decays) != len(lags):
            raise ValueError(f"phi has {len(decays)} decays for {len(lags)} coordinates.")
        if self.angle is not None:
            cos, sin = jnp.cos(self.angle), jnp.sin(self.angle)
            lags = (cos * lags[0] + sin * lags[1], cos * lags[1] - sin * lags[0])
        return cast(Array, sum((phi * lag) ** 2 for phi, lag in zip(decays, lags, strict=True)))

    def __add__(self, other: "Kernel") -> "Kernel":
        if not isinstance(other, Kernel):
            return NotImplemented
        terms = [*self._terms(), *other._terms()]
        return Sum(
            sigma_sq=sum(term.sigma_sq for term in terms),
            ratios=tuple(term.sigma_sq / terms[0].sigma_sq for term in terms[1:]),
            parts=tuple(replace(term, sigma_sq=None) for term in terms),  # type: ignore[arg-type]
        )

    def __repr__(self) -> str:
        shown = (
            f"{f.name}={getattr(self, f.name)}"
            for f in fields(self)
            if getattr(self, f.name) is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _smooth(self) -> bool:
        """Whether near sites all but determine each other."""
        return False

    @property
    def _nugget(self) -> Number:
        """Noise on the diagonal, relative to `sigma_sq`."""
        return 0.0

    @property
    def _isotropic(self) -> bool:
        return not any("phi_" in name for name in self._parameters())

    def _metric(self, dimensions: int) -> Floats | None:
        """`points @ metric` are as far apart as the kernel sees them. None if isotropic."""
        if not isinstance(self.phi, tuple):
            return None
        cos, sin = np.cos(self.angle or 0.0), np.sin(self.angle or 0.0)
        turn = np.eye(dimensions) if self.angle is None else np.array([[cos, -sin], [sin, cos]])
        return turn * np.array(self.phi, dtype=float)

    def _neighbor_metric(self, sites: Floats) -> Floats:
        """The one in which neighbours are chosen."""
        metric = self._metric(sites.shape[1])
        return np.eye(sites.shape[1]) if metric is None else metric

    def _terms(self) -> list["Kernel"]:
        return [self]

    def _parameters(self) -> dict[str, Number]:
        """Every leaf by name, `sigma_sq` first: `phi_2`, `ratio_2`, `part2_nu` and the like."""
        named = {}
        for path, leaf in jax.tree.leaves_with_path(self):
            name = jax.tree_util.keystr(path, simple=True, separator=" ").removeprefix("inner ")
            words = [
                str(int(w) + 1 + name.startswith("ratios")) if w.isdigit() else w
                for w in name.split()
            ]
            named["_".join(words).replace("parts_", "part").replace("ratios_", "ratio_")] = leaf
        return named

    def _with(self, values: Mapping[str, Number]) -> Self:
        leaves = [values.get(name, leaf) for name, leaf in self._parameters().items()]
        return jax.tree.unflatten(jax.tree.structure(self), leaves)

    def _median(self) -> Self:
        """Of a kernel whose parameters are posterior draws."""
        return jax.tree.map(np.median, self)

    def _draw(self, number: int) -> Self:
        """One of them."""
        return jax.tree.map(lambda leaf: leaf[number], self)

    def _check(self, dimensions: int | None = None) -> None:
        """Refuse what is known to be wrong before any tracing."""
        for name, value in self._parameters().items():
            if not (
                is_angle(name)
                or isinstance(value, jax.core.Tracer)
                or np.all(np.asarray(value) > 0)
            ):
                raise ValueError(f"The kernel's {name} must be positive, not {value}.")
        if isinstance(self.phi, tuple) and dimensions not in (None, len(self.phi)):
            raise ValueError(f"phi has {len(self.phi)} decays for {dimensions} coordinates.")

    def _same_kind(self, other: "Kernel") -> bool:
        return str(jax.tree.structure(self)) == str(jax.tree.structure(other))

    def _static(self) -> FixedFields:
        """The fields that choose a formula, and so are not leaves."""
        return ()

    def _flatten(self) -> tuple[list[tuple[object, object]], FixedFields]:
        static = self._static()
        names = [field.name for field in fields(self) if field.name not in dict(static)]
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], static

    @classmethod
    def _unflatten(cls, static: FixedFields, leaves: Iterable[object]) -> Self:
        kernel = object.__new__(cls)
        names = [field.name for field in fields(cls) if field.name not in dict(static)]
        vars(kernel).update(zip(names, leaves, strict=True), **dict(static), _fixed=static)
        return kernel


def root_of(squares: Array) -> Array:
    """The plain root has no gradient at zero, where a missing neighbour's lag lies."""
    return jnp.sqrt(jnp.maximum(squares, jnp.finfo(squares.dtype).tiny))


def without_variance(kernel: Kernel) -> Kernel:
    """As the part of another kernel, which holds the variance."""
    part = replace(kernel)
    vars(part).update(vars(kernel), sigma_sq=None)
    return part


class Sum(Kernel):
    """Made by `+`. `sigma_sq` is the total, and `ratios` are variances over the first part's."""

    phi: None = None  # type: ignore[assignment]  # Only the parts have decays.
    ratios: tuple[Number, ...]
    parts: tuple[Kernel, ...]

    def correlation(self, lags: Lags) -> Array:
        weighted = zip((1, *self.ratios), self.parts, strict=True)
        total = cast(Array, sum(ratio * part.correlation(lags) for ratio, part in weighted))
        return total / (1 + sum(self.ratios))

    @property
    def _smooth(self) -> bool:
        return all(part._smooth for part in self.parts)

    def _metric(self, dimensions: int) -> Floats | None:
        metrics = (part._metric(dimensions) for part in reversed(self.parts))
        return next((metric for metric in metrics if metric is not None), None)

    def _terms(self) -> list[Kernel]:
        first = self.sigma_sq / (1 + sum(self.ratios))
        weighted = zip((1, *self.ratios), self.parts, strict=True)
        return [replace(part, sigma_sq=ratio * first) for ratio, part in weighted]

    def _check(self, dimensions: int | None = None) -> None:
        super()._check(dimensions)
        for part in self.parts:
            part._check(dimensions)


class Noisy(Kernel):
    """The covariance of y rather than of w: `inner`, and noise on the diagonal."""

    phi: None = None  # type: ignore[assignment]  # Only `inner` has decays.
    inner: Kernel
    noise_ratio: Number

    @classmethod
    def around(cls, kernel: Kernel, noise_ratio: Number = 1.0) -> "Noisy":
        inner = without_variance(kernel)
        return cls(sigma_sq=kernel.sigma_sq, inner=inner, noise_ratio=noise_ratio)

    def correlation(self, lags: Lags) -> Array:
        return self.inner.correlation(lags)

    @property
    def _smooth(self) -> bool:
        return self.inner._smooth

    @property
    def _nugget(self) -> Number:
        return self.noise_ratio

    def _metric(self, dimensions: int) -> Floats | None:
        return self.inner._metric(dimensions)
