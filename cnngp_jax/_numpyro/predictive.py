"""A user's model, run at new sites with its fields drawn given the posterior."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from numpy.typing import ArrayLike
from numpyro import handlers

from cnngp_jax._gp.kernel import Kernel
from cnngp_jax._numpyro.blocks import krige
from cnngp_jax._numpyro.tracing import (
    Model,
    Named,
    Site,
    fields_in,
    is_latent,
    member_kernels,
    with_deviations,
)
from cnngp_jax._options import PredictOptions
from cnngp_jax._runtime.types import Array, Floats, as_tuple


class SpatialPredictive:
    """In the place of NumPyro's `Predictive`, which would reuse or redraw a field at new sites.

    Call it with a key and the model's arguments for the new rows: their geometry, their covariates,
    and no response. It returns the draws of the fields, the deterministic sites and whatever else
    was drawn, with the leading axes of `samples`.

    Args:
        model: It must take its geometries as arguments.
        samples: The posterior draws, with or without an axis of chains.
        model_args: The arguments with which it was fitted.
        model_kwargs: The same, by name.
        redraw: Sites to draw afresh from their priors, such as an effect of each row.
        neighbors: How many sites each new site conditions on.
    """

    def __init__(
        self,
        model: Model,
        samples: Mapping[str, ArrayLike],
        model_args: Sequence[Any] = (),
        model_kwargs: Mapping[str, Any] | None = None,
        *,
        redraw: Sequence[str] = (),
        neighbors: int = PredictOptions.neighbors,
    ) -> None:
        while isinstance(model, handlers.reparam):  # The samples hold the original sites too.
            model = model.fn
        self._model, self._neighbors = model, neighbors
        arguments = model_args, model_kwargs or {}
        self._fitted = self._trace(model, jax.random.key(0), *arguments)
        self._fields = fields_in(self._fitted)
        latent = {name: site for name, site in self._fitted.items() if is_latent(site)}
        if not self._fields:
            raise ValueError(
                "The model has no latent CNNGP site. Give it without any reparameteriser, or use "
                "NumPyro's Predictive."
            )
        for name in sorted(set(as_tuple(redraw)) - (latent.keys() - self._fields.keys())):
            raise ValueError(f"redraw takes latent sites other than fields, and {name!r} is none.")
        self._leading, draws = _flattened(samples, latent)
        dropped = {*self._fields, *as_tuple(redraw)}
        self._kept = {name: each for name, each in draws.items() if name not in dropped}

        def read(draw: Named) -> dict[str, tuple[Kernel, Array]]:
            trace = self._trace(handlers.substitute(model, draw), jax.random.key(0), *arguments)
            return {
                name: (member_kernels(trace[name]), draw[name] - prior.loc)
                for name, prior in fields_in(trace).items()
            }

        self._posterior = jax.device_get(lax.map(read, draws))

    def __call__(self, rng_key: Array, *args: Any, **kwargs: Any) -> dict[str, Floats]:
        blank = self._trace(self._model, rng_key, args, kwargs)
        for name in self._kept.keys() & blank.keys():
            if _shape(blank[name]) != _shape(self._fitted[name]):
                raise ValueError(
                    f"{name!r} had the shape {_shape(self._fitted[name])}, and now has "
                    f"{_shape(blank[name])}. If it belongs to the rows, give redraw=[{name!r}]."
                )
        seed_key, key = jax.random.split(rng_key)
        seeds = np.random.default_rng(np.asarray(jax.random.key_data(seed_key)))
        deviations = {
            name: self._kriged(name, prior.geometry.coords, _shape(blank[name]), seeds)
            for name, prior in fields_in(blank).items()
            if name in self._fields
        }

        def run(inputs: tuple[Array, Named, Named]) -> Named:
            model = with_deviations(handlers.substitute(self._model, inputs[1]), inputs[2])
            return {
                name: site["value"]
                for name, site in self._trace(model, inputs[0], args, kwargs).items()
                if site["type"] == "deterministic" or (is_latent(site) and name not in self._kept)
            }

        keys = jax.random.split(key, math.prod(self._leading))
        found = lax.map(run, (keys, self._kept, deviations))
        return {
            name: np.asarray(x).reshape(self._leading + x.shape[1:]) for name, x in found.items()
        }

    def _kriged(
        self, name: str, points: Floats, shape: tuple[int, ...], seeds: np.random.Generator
    ) -> Floats:
        (kernels, deviations), geometry = self._posterior[name], self._fields[name].geometry
        if shape[:-1] != deviations.shape[1:-1]:
            raise ValueError(
                f"{name!r} was fitted with the batch shape {deviations.shape[1:-1]}, and now has "
                f"{shape[:-1]}. Only its sites may change."
            )
        if points.shape[1] != geometry.coords.shape[1]:
            raise ValueError(
                f"Build the new geometry of {name!r} as the fitted one was built, with "
                f"lonlat={geometry.lonlat} and as many coordinates."
            )
        members = deviations.reshape(len(deviations), -1, geometry.n_sites)
        found = np.empty((*members.shape[:2], len(points)), members.dtype)
        for j, seed in enumerate(seeds.integers(2**31, size=members.shape[1])):
            kernel = jax.tree.map(lambda leaf, j=j: leaf[:, j], kernels)
            found[:, j] = krige(
                geometry, kernel, members[:, j], points, neighbors=self._neighbors, seed=seed
            )
        return found.reshape(-1, *shape)

    @staticmethod
    def _trace(
        model: Model, key: Array, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> dict[str, Site]:
        return dict(handlers.trace(handlers.seed(model, key)).get_trace(*args, **kwargs))


def _shape(site: Site) -> tuple[int, ...]:
    return np.shape(site["value"])


def _flattened(
    samples: Mapping[str, ArrayLike], latent: Mapping[str, Site]
) -> tuple[tuple[int, ...], Named]:
    """The leading axes that all the samples have, and the samples with one in their place."""
    draws: Named = {}
    leading: tuple[int, ...] = ()
    for name, site in latent.items():
        if name not in samples:
            raise ValueError(f"samples has no draws of {name!r}. Give all that the fit returned.")
        values, shape = np.asarray(samples[name]), _shape(site)
        leading = leading or values.shape[: values.ndim - len(shape)]
        if not leading or values.shape != leading + shape:
            raise ValueError(
                f"The draws of {name!r} have the shape {values.shape}, where the model has {shape} "
                "after the axes of chains and draws. Give the model_args of the fit."
            )
        draws[name] = values.reshape(-1, *shape)
    return leading, draws
