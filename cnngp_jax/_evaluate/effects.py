"""What a fit says of each covariate and of distance, in the user's units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import same_name
from cnngp_jax._data.columns.dates import as_dates
from cnngp_jax._data.places.crs import has_pyproj, horizontal
from cnngp_jax._gp.host import host_correlation
from cnngp_jax._gp.sites import diameter
from cnngp_jax._infer.drawn import Drawn
from cnngp_jax._infer.record import FitRecord
from cnngp_jax._runtime.types import Floats, silenced

_STEPS, _DRAWS, _MOST_LEVELS = 60, 400, 30
_FADED = 0.05


class Curve(NamedTuple):
    name: str
    curve: pd.DataFrame  # lower, median and upper, by the covariate's value
    observed: pd.Series | None  # None for a factor


class Reach(NamedTuple):
    """The distance at which a process's correlation falls to 0.05, with its 95% interval."""

    label: str
    lower: float
    median: float
    upper: float
    extent: float  # of the data


def covariate_curves(record: FitRecord, response: int, back_transform: bool) -> Iterator[Curve]:
    """Of each column, with the others at their median or commonest value, and w at its mean."""
    observations, posterior = record.observations, record.posterior
    design, family, table = observations.design, observations.model.family, observations.covariates
    if back_transform:
        family = observations.own_law(response)[1]
    chosen = posterior.choose(_DRAWS)
    drawn = Drawn(record, chosen, response)
    own = {name: draws[:, None] for name, draws in drawn.parameters.items()}
    # The intercept alone is vague, since the mean of w can stand in for it.
    level, beta = np.zeros((len(drawn.beta), 1)), drawn.beta.copy()
    for k, loading, column in drawn.fields if posterior.w else ():
        means = loading * posterior.w[k].mean(axis=2)[chosen]
        (level if column is None else beta)[:, column or 0] += means
    components = ((n, observations.components[n]) for n in drawn.effects)
    curves = [
        (n, each)
        for n, each in components
        if set(each.columns) <= set(design.levels) and not each.fitted.level.any()
    ]
    own |= {
        name: np.median(observations.known.columns[name], keepdims=True)
        for name in family.signal_columns
    }
    usual = {
        name: table[name].median() if levels is None else table[name].mode()[0]
        for name, levels in design.levels.items()
    }
    for name, levels in design.levels.items():
        steps = (
            np.linspace(*design.ranges[name], _STEPS) if levels is None else levels[:_MOST_LEVELS]
        )
        with silenced():
            rows = pd.DataFrame(usual | {name: steps})
            terms = {n: each.read(rows, np.ones(len(rows), bool), "error") for n, each in curves}
            eta = level + beta @ design.matrix(rows).T
        signal = family.signal(eta + sum(drawn.effects[n].at(terms[n]).T for n in terms), own)
        shown = as_dates if name in design.dates else pd.Series
        ends = np.quantile(signal, [0.025, 0.5, 0.975], axis=0).T
        curve = pd.DataFrame(ends, pd.Index(shown(steps)), ["lower", "median", "upper"])
        # The values of a coordinate would tell where the plots lie.
        placing = any(same_name(name, each) for each in observations.space.coords)
        marked = table[name].to_numpy()[: 0 if placing else None]
        yield Curve(name, curve, shown(marked) if levels is None else None)


def reaches(record: FitRecord) -> Iterator[Reach]:
    """Along the direction in which each process reaches farthest."""
    observations = record.observations
    values, extent = (
        record.posterior.values(record.posterior.choose(80)),
        diameter(observations.sites),
    )
    distances, dimensions = extent * np.geomspace(1e-6, 1e3, 128), observations.sites.shape[1]
    for k, term in enumerate(observations.fields):
        turns = np.linspace(0, np.pi, 8, endpoint=False) if dimensions > 1 else np.zeros(1)
        lags = np.zeros((len(distances), len(turns), record.geometries[k].coords.shape[1]))
        ways = np.column_stack([np.cos(turns), np.sin(turns)])[:, :dimensions]
        lags[..., : ways.shape[1]] = distances[:, None, None] * ways
        kernels, found = record.kernels(values, k), []
        for draw in range(len(values["beta"])):
            flat = host_correlation(kernels._draw(draw), lags.reshape(-1, lags.shape[-1]))
            found.append(_crossing(distances, flat.reshape(lags.shape[:2]).max(axis=1)))
        lower, median, upper = np.quantile(found, [0.025, 0.5, 0.975])
        yield Reach(term.label, lower, median, upper, extent)


def distance_unit(record: FitRecord) -> str | None:
    space = record.observations.space
    if space.lonlat:
        return "km"
    if not space.crs or not has_pyproj():
        return None
    name = horizontal(space.crs).axis_info[0].unit_name
    return {"metre": "m", "kilometre": "km", "degree": "degrees", "foot": "ft"}.get(name, name)


def _crossing(distances: Floats, correlations: Floats) -> float:
    falling = np.minimum.accumulate(correlations)
    return float(np.exp(np.interp(-_FADED, -falling, np.log(distances))))
