"""What the methods that integrate w out share: their process is y itself, less its trend."""

import numpy as np

from cnngp_jax._fitting.methods.base import Method
from cnngp_jax._fitting.posterior import Chosen
from cnngp_jax._fitting.record import FitRecord
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._kernels.noisy import Noisy
from cnngp_jax._sampling.covariance import Covariance
from cnngp_jax._types import Floats, Ints


class CollapsedMethod(Method):
    samples_w = False

    def sites(self, observations: Observations) -> tuple[Floats, Ints]:
        """With noise on the diagonal, repeated rows can each be a site."""
        return observations.points, np.arange(len(observations.points))

    def covariance(self, of_w: Covariance) -> Covariance:
        """NUTS has coordinates of its own, and follows any curve in them."""
        priors = of_w.priors | {"noise_ratio": None}
        return of_w._replace(kernel=Noisy.around(of_w.kernel), priors=priors, turns={})

    def process_draws(self, record: FitRecord, chosen: Chosen, k: int, beta: Floats) -> Floats:
        y, matrix, exposure = record.observations.sample(0)
        detrended = np.empty((len(y), len(beta)), np.float32)
        for draw, coefficients in enumerate(beta):
            detrended[:, draw] = y - exposure.offset - matrix @ coefficients
        return detrended

    def same_site(self, observations: Observations) -> float:
        """None does, since a fitted value holds its noise."""
        return -1.0
