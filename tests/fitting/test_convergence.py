import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from cnngp_jax._infer.convergence import summarize
from cnngp_jax._runtime.machine import import_quietly


@pytest.mark.parametrize(("chains", "count"), [(4, 500), (2, 21), (3, 8)])
def test_the_diagnostics_are_those_of_arviz(chains, count):
    arviz, noise = (
        import_quietly("arviz"),
        np.random.default_rng(0).standard_normal((chains, count)),
    )
    series = [lfilter([1], [1, -memory], noise) for memory in (-0.5, 0, 0.6, 0.99)]
    series += [series[2].round(), series[1] + np.arange(chains)[:, None]]
    table = summarize(list("abcdef"), np.dstack(series))
    draws = xr.Dataset({"x": (("chain", "draw", "parameter"), np.dstack(series))})
    np.testing.assert_allclose(table["ess_bulk"], arviz.ess(draws, method="bulk")["x"])
    np.testing.assert_allclose(
        table["ess_tail"], arviz.ess(draws, method="tail", prob=(0.05, 0.95))["x"]
    )
    # The two draws beside the median are equally far from it, and rounding decides their ranks.
    np.testing.assert_allclose(table["r_hat"], arviz.rhat(draws)["x"], rtol=0.005)
