"""`Fit`: a fitted model."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._approximation.geometry import MAX_NEIGHBORS, Geometry
from cnngp_jax._model import diagnostics
from cnngp_jax._model.continuation import (
    Continuation,
    pause,
    require_saved,
    resume,
    with_draws_of_w,
    without_draws_of_w,
)
from cnngp_jax._model.frames import as_table
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.pointwise import pointwise_terms, waic
from cnngp_jax._model.posterior import Posterior, collect, kernel_draws, loading_name
from cnngp_jax._model.prediction import TARGETS, Prediction, Question
from cnngp_jax._model.predictor import Predictor, Term
from cnngp_jax._model.problem import Beliefs
from cnngp_jax._model.schedule import Job, Timings, finish, set_goal, steps
from cnngp_jax._prediction.stream import FieldPosterior, Settings
from cnngp_jax._sampling.anchoring import total_divergences
from cnngp_jax._types import Array, require_choice, require_count
from cnngp_jax._workers import one_blas_thread, require_jobs
from cnngp_jax.kernels import Kernel

MAX_PREDICTION_DRAWS = 4000


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Made by `fit` and `load`.

    Attributes:
        timings: Seconds spent on `geometry` (with the pilot), `compile`, `warmup` and `sampling`.
    """

    timings: dict[str, float]
    _geometries: tuple[Geometry, ...]  # by field
    _beliefs: Beliefs
    _observations: Observations
    _posterior: Posterior
    _divergences: tuple[float, float]
    _fixed: list[str]  # the parameters that were not sampled
    _continuation: Continuation | None  # None for a conjugate fit, which has no chains

    @property
    def geometry(self) -> Geometry:
        """The sites, neighbours and clusters sampled under; the first process's, of several."""
        return self._geometries[0]

    def summary(self) -> pd.DataFrame:
        """A row per parameter: mean, sd, lower and upper (95%), ess_bulk, ess_tail, r_hat."""
        return self._summary.copy()

    def clustering_cost(self) -> pd.Series:
        """`n_clusters`, their `share` of the sites, and the KL from the exact NNGP in nats.

        `kl_center` is at the posterior median of the correlation parameters; `kl_tails` is the
        largest at their 2.5% and 97.5% points. Of several processes, the KLs are summed and the
        most clusters are given.
        """
        n_clusters = max(geometry.n_clusters for geometry in self._geometries)
        values = (n_clusters, n_clusters / self.geometry.n_sites, *self._divergences)
        return pd.Series(values, ["n_clusters", "share", "kl_center", "kl_tails"])

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """The draws, as the installed ArviZ takes them.

        Args:
            log_likelihood: Add the pointwise log-likelihood that `arviz.loo` needs, and any `w`.
                The draws are then thinned to those whose w was kept.
        """
        if not log_likelihood:
            return diagnostics.as_arviz(self._groups())
        posterior = self._posterior.thinned()
        groups, shape = replace(self, _posterior=posterior)._groups(), posterior.beta.shape[:2]
        pointwise = np.array(list(pointwise_terms(self, posterior.choose(shape[0] * shape[1]))))
        groups["log_likelihood"] = xr.Dataset(
            {"y": (("chain", "draw", "row"), pointwise.reshape(*shape, -1))},
            {name: groups["posterior"][name] for name in ("chain", "draw")},
        )
        for k, label in enumerate(self._observations.labels):
            if posterior.w is not None:
                groups["posterior"]["w" + label] = (("chain", "draw", "site"), posterior.w[:, :, k])
        return diagnostics.as_arviz(groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `load` and ArviZ open. A failure leaves `path` as it was."""
        from cnngp_jax._io.fit_file import save_fit

        save_fit(self, path)

    def extend(
        self,
        draws: int | None = None,
        *,
        min_ess: int | None = None,
        max_draws: int | None = None,
        n_jobs: int = -1,
        progress: bool = True,
    ) -> "Fit":
        """A new fit, whose chains go on from where these stopped. The arguments are as in `fit`.

        Args:
            draws: The draws a chain in all, counting those made so far.
        """
        if self._continuation is None:
            raise ValueError("A conjugate fit has no chains to extend. Fit again with more draws.")
        require_saved(self._beliefs)
        if draws is None and min_ess is None:
            raise ValueError("Say how far to extend the fit, by draws or min_ess.")
        done = self._continuation.run.draws
        if draws is not None and (draws := require_count("draws", draws, 1)) <= done:
            raise ValueError(f"draws counts the {done} made so far, so it must be more than that.")
        goal = set_goal(draws or done, min_ess, max_draws, n_jobs, progress)
        timings, observations = Timings(self.timings), self._observations
        with one_blas_thread():
            job = resume(self._continuation, observations, self._geometries, self._beliefs)
            job = finish(steps(with_draws_of_w(job, self._posterior), goal, timings))
            return Fit._of(job, observations, self._fixed, timings)

    def waic(self) -> pd.Series:
        """`waic` (lower is better), `elpd`, its standard error `se` and `p_waic`.

        Each row's own w is integrated out, so it estimates what leaving out one row would show.
        A warning says where it cannot be trusted.
        """
        return waic(self)

    def predict(
        self,
        data: Any,
        *,
        target: str = "y",
        response: str | None = None,
        back_transform: bool = False,
        unseen: str = "error",
        joint: bool = True,
        neighbors: int = 30,
        draws: int = 500,
        seed: int = 0,
        n_jobs: int = -1,
        progress: bool = True,
    ) -> Prediction:
        """Predict at the rows of `data`, which needs the coordinates and the covariates.

        Args:
            target: `"y"`, a new observation; `"signal"`, the linear predictor, or for counts the
                probability or mean that it gives; `"w"`, all spatial terms of the linear predictor;
                or the name of a varying coefficient, for its map.
            response: Which one, of several. Predictions with the same seed are jointly drawn.
            back_transform: For a formula such as `log(y) ~ x`, predict y and not its logarithm.
            unseen: For rows with a level that the fit has not seen: `"error"`, or `"missing"` to
                leave them empty.
            joint: Condition new sites on each other too. If false, on the fitted sites alone.
            neighbors: How many sites each new site conditions on.
            draws: How many draws to simulate.
            seed: The same seed gives the same prediction, whatever `n_jobs` is.
            n_jobs: Processes for blocks of sites; -1 for one a core, where that saves time.
            progress: Whether to show a progress bar, once it takes more than a few seconds.
        """
        observations = self._observations
        require_choice("target", target, (*TARGETS, *observations.model.varying))
        require_choice("unseen", unseen, ("error", "missing"))
        require_count("draws", draws, 2, MAX_PREDICTION_DRAWS)
        require_count("neighbors", neighbors, 1, MAX_NEIGHBORS)
        require_count("seed", seed, 0)
        if back_transform and target not in ("y", "signal"):
            raise ValueError("back_transform applies only to the targets 'y' and 'signal'.")
        question = Question(target, observations.response_number(response), back_transform, unseen)
        predictor = self._predictor(question, Settings(neighbors, joint, draws, seed))
        predictor = predictor._replace(n_jobs=require_jobs(n_jobs), progress=progress)
        return Prediction(predictor, observations, observations.conform(as_table(data)), question)

    def __repr__(self) -> str:
        table = self._summary.to_string(**diagnostics.NUMBER_FORMATS)
        return f"Fit of {self._observations.formula}\n{table}\n{self._clustering_line()}"

    @classmethod
    def _of(cls, job: Job, observations: Observations, fixed: list[str], timings: Timings) -> "Fit":
        run, target = job.run, job.target
        fit = cls(
            dict(timings),
            job.geometries,
            job.beliefs,
            observations,
            collect(run, target, job.basis, job.graph, observations.labels),
            total_divergences(job.graph, target, run.between(run.warmup).position.theta),
            fixed,
            without_draws_of_w(pause(job)),
        )
        fit._warn_if_unreliable()
        return fit

    @property
    def _kernels(self) -> list[Kernel]:
        return [field.kernel for field in self._beliefs.fields]

    def _predictor(self, question: Question, settings: Settings) -> Predictor:
        observations, posterior = self._observations, self._posterior
        chosen = posterior.choose(settings.n_draws)
        values = posterior.values(chosen)
        # These few draws are shifted to the mean of all, which removes most Monte Carlo error.
        values["beta"] += posterior.beta.mean(axis=(0, 1)) - values["beta"].mean(axis=0)
        beta, spread, parts = self._linear_terms(values, question.response)
        if question.target not in TARGETS:
            parts = [parts[1 + observations.model.varying.index(question.target)]]
        terms = []
        for k, loading, column in parts:
            if posterior.w is None:
                w: Array = np.empty((len(observations.matrix), len(beta)), np.float32)
                for draw, coefficients in enumerate(beta):
                    w[:, draw] = (
                        observations.responses.iloc[:, 0].to_numpy()
                        - observations.matrix @ coefficients
                    )
            else:
                w = posterior.centered_w(chosen, k)
            kernels = kernel_draws(self._kernels[k], values, observations.labels[k])
            terms.append(Term(k, FieldPosterior(w, kernels), loading, column))
        sites = self.geometry.coords
        first = kernel_draws(self._kernels[0], values, observations.labels[0])
        settings = settings._replace(
            same_site=-1.0 if posterior.w is None else observations.same_site,
            metric=first._median()._metric(sites.shape[1]),
        )
        return Predictor(sites, beta * (question.target != "w"), spread, terms, settings)

    def _linear_terms(
        self, values: dict[str, Array], g: int
    ) -> tuple[Array, Array, list[tuple[int, Array, int | None]]]:
        """Response g's beta, its tau_sq or dispersion, and each field's loading and covariate."""
        observations, ones = self._observations, np.ones(len(values["beta"]))
        labels, p = observations.labels, len(observations.design.names)
        parts: list[tuple[int, Array, int | None]] = [
            *((k, values[loading_name(labels, g, k)], None) for k in range(g)),
            (g, ones, None),
            *((1 + i, ones, column) for i, column in enumerate(observations.varying_columns)),
        ]
        spread = values.get("tau_sq" + labels[g], values.get("dispersion"))
        return values["beta"][:, g * p : (g + 1) * p], spread, parts

    def _clustering_line(self) -> str:
        geometry, cost = self.geometry, self.clustering_cost()
        return (
            f"{geometry.n_sites:,} sites, {geometry.n_neighbors} neighbours, "
            f"{cost['n_clusters']:,.0f} clusters ({cost['share']:.2%}); KL from the NNGP "
            f"{cost['kl_center']:.2g} nats at the centre, {cost['kl_tails']:.2g} in the tails"
        )

    def _warn_if_unreliable(self) -> None:
        posterior = self._posterior
        diagnostics.warn_if_inexact(self.geometry.clustering, max(self._divergences))
        values = posterior.values(posterior.choose(200))
        for field, label in zip(self._beliefs.fields, self._observations.labels, strict=True):
            if any("phi" in name for name in field.sampled):
                kernel = kernel_draws(field.kernel, values, label)._median()
                diagnostics.warn_if_noise_like(self.geometry._graph, kernel, label)
        if posterior.statistics:
            smooth = posterior.w is not None and self._kernels[0]._smooth
            diagnostics.warn_if_unconverged(
                self._summary.drop(index=self._fixed), posterior.beta.shape[1], smooth
            )
            diagnostics.warn_of_failures(posterior.statistics)

    def _scalar_draws(self) -> tuple[list[str], Array]:
        """The parameters' names, and their draws of shape (chains, draws, parameters)."""
        posterior = self._posterior
        draws = np.dstack([posterior.beta, *posterior.parameters.values()])
        return [*self._observations.coefficient_names, *posterior.parameters], draws

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return diagnostics.summarize(*self._scalar_draws())

    def _groups(self) -> dict[str, xr.Dataset]:
        posterior, observations = self._posterior, self._observations
        chains, draws, _ = posterior.beta.shape
        axes, labels = ("chain", "draw"), {"chain": np.arange(chains), "draw": np.arange(draws)}
        variables = {"beta": ((*axes, "coefficient"), posterior.beta)}
        scalars = {
            variable_name(name): (axes, values) for name, values in posterior.parameters.items()
        }
        statistics = {name: (axes, values) for name, values in posterior.statistics.items()}
        observed = observations.responses.to_numpy().T
        return {
            "posterior": xr.Dataset(
                variables | scalars, labels | {"coefficient": observations.coefficient_names}
            ),
            "sample_stats": xr.Dataset(statistics, labels),
            "observed_data": xr.Dataset({"y": ("row", observed[np.isfinite(observed)])}),
        }


def variable_name(parameter: str) -> str:
    """netCDF reads a slash as a path."""
    return parameter.replace("/", "\u00f7")
