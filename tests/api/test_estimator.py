import dense
import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import parametrize_with_checks

import cnngp_jax as cn

pytestmark = pytest.mark.filterwarnings("ignore::cnngp_jax.ReliabilityWarning")


def test_beats_linear_regression_in_a_pipeline_under_spatial_folds():
    table = dense.simulate(200).assign(soil=np.resize(["a", "b"], 200))
    X, folds = table[["x", "y", "u", "soil"]], cn.HexagonalKFold(2, coords=("x", "y"))
    encode = make_column_transformer(("passthrough", ["x", "y", "u"]), (OneHotEncoder(), ["soil"]))
    ours, plain = (
        cross_val_score(make_pipeline(encode, model), X, table["z"], cv=folds, error_score="raise")
        for model in (cn.CNNGPRegressor(method="conjugate"), LinearRegression())
    )
    assert np.all(ours > plain)


def test_named_coordinates_and_return_std():
    table = dense.simulate(60)
    options = {"neighbors": 5, "clustering": cn.Anchored(n_clusters=8), "chains": 1, "draws": 200}
    model = cn.CNNGPRegressor(("x", "y"), **options).fit(table[["u", "y", "x"]], table["z"])
    np.testing.assert_array_equal(model.fit_.geometry.coords, table[["x", "y"]])
    mean, sd = model.predict(table[["u", "y", "x"]].assign(x=table["x"] + 5), return_std=True)
    assert np.all(sd > model.predict(table[["u", "y", "x"]], return_std=True)[1])
    assert mean.shape == (60,)


@parametrize_with_checks([cn.CNNGPRegressor(method="conjugate", neighbors=4, chains=1, draws=50)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)
