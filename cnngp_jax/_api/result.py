"""`Fit`: a fitted model."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from cnngp_jax._api.geometry import Geometry
from cnngp_jax._api.map_prediction import MapPrediction
from cnngp_jax._api.new_places import new_rows, sheet_of_rows
from cnngp_jax._api.prediction import Prediction, Request
from cnngp_jax._api.printing import printout
from cnngp_jax._data.columns.no_data import spellings
from cnngp_jax._evaluate.arviz_groups import groups, groups_with_likelihood
from cnngp_jax._evaluate.checks import warn_if_unreliable
from cnngp_jax._evaluate.pointwise import waic
from cnngp_jax._gp.geometry import MAX_NEIGHBORS
from cnngp_jax._infer.convergence import NUMBER_FORMATS
from cnngp_jax._infer.plan import StoppingRule
from cnngp_jax._infer.record import FitRecord
from cnngp_jax._io.atomic import require_writable
from cnngp_jax._io.printout import Printout
from cnngp_jax._io.reading.origins import files_of
from cnngp_jax._model.families.own import Family
from cnngp_jax._options import UNSEEN, ExtendOptions, PredictOptions, method_takes
from cnngp_jax._parts.single import Single
from cnngp_jax._predict.new_rows import require_like_fitted
from cnngp_jax._predict.predictive import Predictive
from cnngp_jax._predict.richness import RICHNESS, OfRichness
from cnngp_jax._predict.stream import Settings
from cnngp_jax._predict.windows import Canvas
from cnngp_jax._runtime.machine import import_quietly
from cnngp_jax._runtime.types import require_choice, require_count
from cnngp_jax._runtime.workers import require_jobs, sharing_out
from cnngp_jax._saved.fit_file import read_fit, write_fit

MAX_PREDICTION_DRAWS = 4000
_QUICKLY_CHECKED = 20_000  # rows


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Made by `fit` and `load`."""

    _fitted: Single

    @property
    def _record(self) -> FitRecord:
        return self._fitted.first

    @property
    def timings(self) -> dict[str, float]:
        """Seconds spent on `geometry` (with the pilot), `compile`, `warmup` and `sampling`."""
        parts = [part.timings for part in self._fitted.parts.values()]
        return {phase: sum(part[phase] for part in parts) for phase in parts[0]}

    @cached_property
    def geometry(self) -> Geometry:
        """The sites, neighbours and clusters sampled under; the first process's, of several."""
        return Geometry(
            **vars(self._record.geometries[0]), lonlat=self._record.observations.space.lonlat
        )

    def summary(self) -> pd.DataFrame:
        """A row per parameter: mean, sd, lower and upper (95%), ess_bulk, ess_tail, r_hat."""
        return self._fitted.summary.copy()

    def check(self) -> pd.DataFrame:
        """A row per check: its `figure`, whether it `passed`, the `finding` and any `remedy`.

        The checks of the model's form leave out one fitted row at a time.
        """
        return self._fitted.check()

    def residuals(self, response: str | None = None) -> pd.DataFrame:
        """For each fitted row in turn: its coordinates, its `observed` value and its `residual`.

        These are randomised quantile residuals, from what the model would predict had the row been
        left out. Under a right model of any family they are standard normal.

        Args:
            response: Which one, of several. Rows that lack it are left out.
        """
        rows = self._fitted.every_row(self._record.observations.response_number(response))
        observations = self._fitted.all_rows
        where = pd.DataFrame(observations.coordinates[rows.rows], columns=observations.space.coords)
        return where.assign(observed=rows.observed, residual=rows.residuals).set_axis(rows.rows)

    def clustering_cost(self) -> pd.Series:
        """`n_clusters`, their `share` of the sites, and the KL from the exact NNGP in nats.

        `kl_center` is at the most central draw of the correlation parameters; `kl_tails` is the
        largest at the outermost of the central 98% of them. Of several processes, the KLs are
        summed and the most clusters are given.
        """
        parts = self._fitted.parts.values()
        most = max(
            (each for part in parts for each in part.geometries), key=lambda each: each.n_clusters
        )
        divergences = map(sum, zip(*(part.divergences for part in parts), strict=True))
        values = (most.n_clusters, most.n_clusters / most.n_sites, *divergences)
        return pd.Series(values, ["n_clusters", "share", "kl_center", "kl_tails"])

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """The draws, as the installed ArviZ takes them.

        Args:
            log_likelihood: Add the pointwise log-likelihood that `arviz.loo` needs, and any `w`.
                The draws are then thinned to those whose w was kept.
        """
        found, arviz = (
            (groups_with_likelihood if log_likelihood else groups)(self._fitted),
            import_quietly("arviz"),
        )
        return (
            arviz.InferenceData(**found)
            if arviz.__version__.startswith("0.")
            else xr.DataTree.from_dict(found)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `load` and ArviZ open. A failure leaves `path` as it was."""
        self._save(path, len(self._record.observations.matrix) <= _QUICKLY_CHECKED)

    def _save(self, path: str | os.PathLike[str], checked: bool) -> None:
        require_writable(path, self._fitted.inputs)
        text = None
        with suppress(Exception):  # It only saves time later, and must not cost the fit.
            text = self._printout if checked else None
        write_fit(self._fitted, path, text)

    @cached_property
    def _printout(self) -> Printout:
        return printout(self._fitted, repr(self), self.timings)

    @method_takes(ExtendOptions)
    def extend(self, options: ExtendOptions) -> "Fit":
        """A new fit, whose chains go on from where these stopped."""
        draws, done = options.draws, self._record.continuation.run.draws
        if draws is None and options.min_ess is None:
            raise ValueError("Say how far to extend the fit, by draws or min_ess.")
        if draws is not None and (draws := require_count("draws", draws, 1)) <= done:
            raise ValueError(f"draws counts the {done} made so far, so it must be more than that.")
        rule = StoppingRule.of(
            draws or done, options.min_ess, options.max_draws, options.n_jobs, options.progress
        )
        with sharing_out(rule.n_jobs):
            warn_if_unreliable(fitted := self._fitted.extend(rule))
        return Fit(fitted)

    def waic(self) -> pd.Series:
        """`waic` (lower is better), `elpd`, its standard error `se` and `p_waic`.

        Each row's own w is integrated out, so it estimates what leaving out one row would show.
        For `log(z) ~ x` it is on the scale of z, which is its name, so that transforms compare.
        A warning says where it cannot be trusted.
        """
        return waic(self._fitted)

    @method_takes(PredictOptions)
    def predict(self, options: PredictOptions) -> Prediction:
        """The posterior predictive distribution at new rows, or on the grid of a raster."""
        require_choice("unseen", options.unseen, UNSEEN)
        settings = Settings(
            require_count("neighbors", options.neighbors, 1, MAX_NEIGHBORS),
            options.joint,
            require_count("draws", options.draws, 2, MAX_PREDICTION_DRAWS),
            require_count("seed", options.seed, 0),
            n_jobs=require_jobs(options.n_jobs),
            progress=options.progress,
        )
        with sharing_out(settings.n_jobs):
            return self._predict(options, settings)

    def _predict(self, options: PredictOptions, settings: Settings) -> Prediction:
        observations, given = self._record.observations, new_rows(self._fitted, options)
        own = files_of(options.data, options.mask, covariates=options.covariates)
        request = Request(self._fitted.inputs + own, spellings(options.missing))
        if isinstance(given, Canvas):
            settings = settings._replace(sheet=given.sheet)
            table = observations.timeline.repeated(
                given.whole(given.sheet.coarsest)[0], options.times
            )
            law = self._predictive(options, table, settings)
            return MapPrediction(law, given, observations, settings, request)
        table, once = given
        settings = settings._replace(sheet=sheet_of_rows(self._fitted, table, settings))
        law = self._predictive(options, table, settings)
        return Prediction(law, observations, settings, request._replace(once=once))

    def _predictive(
        self, options: PredictOptions, table: pd.DataFrame, settings: Settings
    ) -> Predictive:
        if not options.extrapolate:
            require_like_fitted(
                self._fitted.all_rows, table, self._fitted.needs_covariates(options.target)
            )
        if options.target != RICHNESS:
            return self._fitted.predictive(options, table, settings)
        names = self._fitted.countable(options.response)
        each = (replace(options, target="y", response=name) for name in names)
        return OfRichness([self._fitted.predictive(own, table, settings) for own in each])

    def __repr__(self) -> str:
        table = self._fitted.summary.to_string(**NUMBER_FORMATS)
        title = f"Fit of {self._record.observations.model.formula}{self._fitted.remark}"
        return f"{title}\n{table}\n{self._clustering_line()}"

    def _clustering_line(self) -> str:
        geometry, cost = self.geometry, self.clustering_cost()
        return (
            f"{geometry.n_sites:,} sites, {geometry.n_neighbors} neighbours, "
            f"{cost['n_clusters']:,.0f} clusters ({cost['share']:.2%}); KL from the NNGP "
            f"{cost['kl_center']:.2g} nats at the centre, {cost['kl_tails']:.2g} in the tails"
        )


def load(path: str | os.PathLike[str], *, family: Family | None = None) -> Fit:
    """Open a file written by `Fit.save`. It holds no code, so give your own `Family` again."""
    return Fit(read_fit(path, family))
