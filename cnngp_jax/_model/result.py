"""`Fit`: a fitted model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnngp_jax._approximation.geometry import MAX_NEIGHBORS, Geometry
from cnngp_jax._model.diagnostics import as_arviz, summarize
from cnngp_jax._model.observations import Observations
from cnngp_jax._model.posterior import Posterior
from cnngp_jax._model.prediction import TARGETS, Prediction, Predictor
from cnngp_jax._model.table import as_table
from cnngp_jax._prediction.stream import Settings
from cnngp_jax._types import require_choice, require_count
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

    def to_arviz(self) -> Any:
        """The draws, as the installed ArviZ takes them."""
        return as_arviz(self._groups())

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
        joint: bool = True,
        neighbors: int = 30,
        draws: int = 500,
        seed: int = 0,
    ) -> Prediction:
        """Predict at the rows of `data`, which needs the coordinates and the covariates.

        Args:
            target: `"y"`, a new observation; `"signal"`, X beta + w without the noise; or `"w"`.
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
        sample = self._posterior.for_prediction(self._kernel, draws)
        predictor = Predictor(observations, self.geometry.coords, *sample)
        return Prediction(predictor, as_table(data), target, settings)

    def __repr__(self) -> str:
        table = self._summary.to_string(float_format="{:.4g}".format)
        return f"Fit of {self._observations.formula}\n{table}\n{self._clustering_line()}"

    def _clustering_line(self) -> str:
        geometry, cost = self.geometry, self.clustering_cost()
        return (
            f"{geometry.n_sites:,} sites, {geometry.n_neighbors} neighbours, "
            f"{geometry.n_clusters:,} clusters ({cost['share']:.2%}); KL from the NNGP "
            f"{cost['kl_center']:.2g} nats at the centre, {cost['kl_tails']:.2g} in the tails"
        )

    @cached_property
    def _summary(self) -> pd.DataFrame:
        posterior = self._posterior
        draws = np.dstack([posterior.beta, *posterior.parameters.values()])
        return summarize([*self._observations.design.names, *posterior.parameters], draws)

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
