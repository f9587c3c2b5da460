"""`Fit`: a fitted model."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._approximation.geometry import MAX_NEIGHBORS, Geometry
from cnngp_jax._model.diagnostics import (
    NUMBER_FORMATS,
    as_arviz,
    summarize,
    warn_if_inexact,
    warn_if_unconverged,
    warn_of_failures,
)
from cnngp_jax._model.frames import as_table
from cnngp_jax._model.marginals import response_link
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.pointwise import integrated_log_likelihood
from cnngp_jax._model.posterior import Posterior
from cnngp_jax._model.prediction import TARGETS, Prediction
from cnngp_jax._model.predictor import Predictor
from cnngp_jax._prediction.stream import Settings
from cnngp_jax._types import Array, require_choice, require_count
from cnngp_jax.kernels import Kernel

MAX_PREDICTION_DRAWS = 4000


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Made by `fit`.

    Attributes:
        geometry: The sites, neighbours and clusters that the chains sampled under.
        timings: Seconds spent on `geometry`, `compile`, `warmup` and `sampling`.
    """

    geometry: Geometry
    timings: dict[str, float]
    _observations: Observations
    _kernel: Kernel
    _posterior: Posterior
    _divergences: tuple[float, float]
    _fixed: list[str]  # the parameters that were not sampled

    def summary(self) -> pd.DataFrame:
        """A row per parameter: mean, sd, lower and upper (95%), ess_bulk, ess_tail, r_hat."""
        return self._summary.copy()

    def clustering_cost(self) -> pd.Series:
        """`n_clusters`, their `share` of the sites, and the KL from the exact NNGP in nats.

        `kl_center` is at the posterior median of the correlation parameters; `kl_tails` is the
        largest at their 2.5% and 97.5% points.
        """
        n_clusters, (center, tails) = self.geometry.n_clusters, self._divergences
        share = n_clusters / self.geometry.n_sites
        return pd.Series(
            {"n_clusters": n_clusters, "share": share, "kl_center": center, "kl_tails": tails}
        )

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """The draws, as the installed ArviZ takes them.

        Args:
            log_likelihood: Add the pointwise log-likelihood that `arviz.loo` needs, and `w`.
                The draws are then thinned to those whose w was kept.
        """
        if not log_likelihood:
            return as_arviz(self._groups())
        posterior, observations = self._posterior.thinned(), self._observations
        groups = replace(self, _posterior=posterior)._groups()
        values = {name: draws.ravel() for name, draws in posterior.parameters.items()}
        tau_sq = values.pop("tau_sq")
        beta = posterior.beta.reshape(len(tau_sq), -1)
        pointwise = integrated_log_likelihood(
            self.geometry,
            replace(self._kernel, **values),
            tau_sq,
            posterior.w.reshape(len(tau_sq), -1),
            observations.response - beta @ observations.matrix.T,
        )
        groups["posterior"]["w"] = (("chain", "draw", "site"), posterior.w)
        groups["log_likelihood"] = xr.Dataset(
            {"y": (("chain", "draw", "row"), pointwise.reshape(*posterior.w.shape[:2], -1))},
            groups["sample_stats"].coords,
        )
        return as_arviz(groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `load` and ArviZ open. A failure leaves `path` as it was."""
        from cnngp_jax._io.fit_file import save_fit

        save_fit(self, path)

    def waic(self) -> pd.Series:
        """`waic` (lower is better), `elpd`, its standard error `se` and `p_waic`, given w."""
        totals = self._posterior.totals
        penalty = totals.log_likelihood.variance
        # Jensen's bound stands in where an outlier's likelihood underflows.
        with np.errstate(divide="ignore"):
            elpd = np.maximum(np.log(totals.likelihood), totals.log_likelihood.mean) - penalty
        se = np.sqrt(len(elpd)) * elpd.std()
        return pd.Series(
            {"waic": -2 * elpd.sum(), "elpd": elpd.sum(), "se": se, "p_waic": penalty.sum()}
        )

    def predict(
        self,
        data: Any,
        *,
        target: str = "y",
        back_transform: bool = False,
        joint: bool = True,
        neighbors: int = 30,
        draws: int = 500,
        seed: int = 0,
    ) -> Prediction:
        """Predict at the rows of `data`, which needs the coordinates and the covariates.

        Args:
            target: `"y"`, a new observation; `"signal"`, X beta + w without the noise; or `"w"`.
            back_transform: For a formula such as `log(y) ~ x`, predict y and not its logarithm.
            joint: Condition new sites on each other too. If false, on the fitted sites alone.
            neighbors: How many sites each new site conditions on.
            draws: How many draws to simulate.
            seed: The same seed gives the same prediction.
        """
        require_choice("target", target, TARGETS)
        require_count("draws", draws, 2, MAX_PREDICTION_DRAWS)
        observations = self._observations
        settings = Settings(
            require_count("neighbors", neighbors, 1, MAX_NEIGHBORS),
            joint,
            draws,
            require_count("seed", seed, 0),
            observations.same_site,
        )
        if back_transform and target == "w":
            raise ValueError("back_transform applies to the targets 'y' and 'signal', not to 'w'.")
        link = response_link(observations.response_name) if back_transform else None
        sample = self._posterior.for_prediction(self._kernel, draws)
        predictor = Predictor(self.geometry.coords, *sample, settings)
        return Prediction(predictor, observations, as_table(data), target, link)

    def __repr__(self) -> str:
        table = self._summary.to_string(**NUMBER_FORMATS)
        return f"Fit of {self._observations.formula}\n{table}\n{self._clustering_line()}"

    def _clustering_line(self) -> str:
        geometry, cost = self.geometry, self.clustering_cost()
        return (
            f"{geometry.n_sites:,} sites, {geometry.n_neighbors} neighbours, "
            f"{geometry.n_clusters:,} clusters ({cost['share']:.2%}); KL from the NNGP "
            f"{cost['kl_center']:.2g} nats at the centre, {cost['kl_tails']:.2g} in the tails"
        )

    def _warn_if_unreliable(self) -> None:
        posterior = self._posterior
        warn_if_inexact(self.geometry.clustering, max(self._divergences))
        warn_if_unconverged(self._summary.drop(index=self._fixed), posterior.beta.shape[1])
        warn_of_failures(posterior.statistics["failed_factorization"])

    def _scalar_draws(self) -> tuple[list[str], Array]:
        """The parameters' names, and their draws of shape (chains, draws, parameters)."""
        posterior = self._posterior
        draws = np.dstack([posterior.beta, *posterior.parameters.values()])
        return [*self._observations.design.names, *posterior.parameters], draws

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return summarize(*self._scalar_draws())

    def _groups(self) -> dict[str, xr.Dataset]:
        posterior, observations = self._posterior, self._observations
        chains, draws, _ = posterior.beta.shape
        axes, labels = ("chain", "draw"), {"chain": np.arange(chains), "draw": np.arange(draws)}
        variables = {"beta": ((*axes, "coefficient"), posterior.beta)}
        scalars = {name: (axes, values) for name, values in posterior.parameters.items()}
        statistics = {name: (axes, values) for name, values in posterior.statistics.items()}
        return {
            "posterior": xr.Dataset(
                variables | scalars, labels | {"coefficient": observations.design.names}
            ),
            "sample_stats": xr.Dataset(statistics, labels),
            "observed_data": xr.Dataset({"y": ("row", observations.response)}),
        }
