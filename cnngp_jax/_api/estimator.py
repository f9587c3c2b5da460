"""The scikit-learn adapter."""

from collections.abc import Sequence
from inspect import Parameter, Signature
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from cnngp_jax._api.fitting import fit
from cnngp_jax._data.places.space import find_space
from cnngp_jax._model.priors import Priors
from cnngp_jax._options import FitOptions, declared
from cnngp_jax._parts.specifying import require_unit_of_range
from cnngp_jax._runtime.types import Floats, as_tuple

_OWN_DEFAULTS = {"chains": 2, "n_jobs": 1}
# scikit-learn finds an estimator's parameters in the signature of `__init__`.
_SIGNATURE = Signature(
    [
        Parameter("self", Parameter.POSITIONAL_OR_KEYWORD),
        Parameter("coords", Parameter.POSITIONAL_OR_KEYWORD, default=(0, 1)),
        *(
            Parameter(name, Parameter.KEYWORD_ONLY, default=_OWN_DEFAULTS.get(name, default))
            for name, (option, default) in declared(FitOptions).items()
            if option.estimator
        ),
        Parameter("random_state", Parameter.KEYWORD_ONLY, default=FitOptions.seed),
    ]
)


class CNNGPRegressor(RegressorMixin, BaseEstimator):
    """`fit` as a scikit-learn regressor.

    The columns `coords` of `X`, by position or name, are the coordinates. The others are
    covariates beside an intercept; any that the earlier ones determine, such as the last column of
    a one-hot code, are left out. The family is the Gaussian. The other arguments are those of
    `fit`, but by default it runs two chains in one process, because scikit-learn runs folds in
    parallel itself.

    Attributes:
        fit_: The `Fit`, in which column j of `X` is named `xj`.
    """

    coords: Sequence[int | str]
    n_jobs: int

    def __init__(self, *arguments: object, **options: object) -> None:
        given = _SIGNATURE.bind(self, *arguments, **options)
        given.apply_defaults()
        for name, value in list(given.arguments.items())[1:]:
            setattr(self, name, value)

    vars(__init__)["__signature__"] = _SIGNATURE

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior."""
        X, y = validate_data(
            self,
            X,
            y,
            dtype=np.float64,
            y_numeric=True,
            ensure_min_samples=2,
            ensure_min_features=len(as_tuple(self.coords)),
        )
        coords = [self._position(column) for column in as_tuple(self.coords)]
        covariates = _independent(X, [j for j in range(X.shape[1]) if j not in coords])
        options = self.get_params(deep=False)
        options["coords"] = [f"x{j}" for j in coords]
        options["seed"] = int(check_random_state(options.pop("random_state")).randint(2**31 - 1))
        if options["lonlat"] is None and hasattr(self, "feature_names_in_"):
            named = pd.DataFrame(X[:, coords], columns=self.feature_names_in_[coords])
            space = find_space(named, list(named), None, None)
            require_unit_of_range(space, options["priors"] or Priors())
            options["coords"] = [f"x{coords[named.columns.get_loc(n)]}" for n in space.coords]
            options["lonlat"] = space.lonlat
        formula = " + ".join(["y ~ 1", *(f"x{j}" for j in covariates)])
        self.fit_ = fit(
            formula, _table(X).assign(y=y), family="gaussian", progress=False, **options
        )
        return self

    def predict(self, X: Any, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """The predictive mean, and sd if asked. Site by site, so no row affects another."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        frame = self.fit_.predict(
            _table(X), joint=False, n_jobs=self.n_jobs, progress=False
        ).to_frame()
        mean, sd = (frame[name].to_numpy(copy=True) for name in ("mean", "sd"))
        return (mean, sd) if return_std else mean

    def _position(self, column: int | str) -> int:
        names = list(getattr(self, "feature_names_in_", []))
        if column in names:
            return names.index(column)
        if isinstance(column, str) or not -self.n_features_in_ <= column < self.n_features_in_:
            raise ValueError(f"X has no column {column!r} to take as a coordinate.")
        return column % self.n_features_in_


def _table(X: Floats) -> pd.DataFrame:
    return pd.DataFrame(X).add_prefix("x")


def _independent(X: Floats, columns: list[int]) -> list[int]:
    """The columns that add to the intercept and those before them, leaving one row to spare."""
    basis, kept = np.full((len(X), 1), len(X) ** -0.5), []
    for j in columns:
        rest = X[:, j] - basis @ (basis.T @ X[:, j])
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > 1e-9 * np.linalg.norm(X[:, j]) and basis.shape[1] < len(X) - 1:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(j)
    return kept
