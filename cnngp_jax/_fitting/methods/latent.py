"""The cNNGP on w, which is sampled."""

from cnngp_jax._fitting.methods.sampled import SampledMethod
from cnngp_jax._fitting.posterior import CenteredDraws, Chosen
from cnngp_jax._fitting.record import FitRecord
from cnngp_jax._inputs.observations import Observations
from cnngp_jax._sampling.componentwise import Componentwise
from cnngp_jax._sampling.covariance import Covariance
from cnngp_jax._types import Floats, Ints


class Latent(SampledMethod):
    usual_warmup, usual_draws, samples_w, sampler = 500, 1000, True, Componentwise()

    def sites(self, observations: Observations) -> tuple[Floats, Ints]:
        return observations.sites, observations.site_index

    def covariance(self, of_w: Covariance) -> Covariance:
        return of_w

    def process_draws(
        self, record: FitRecord, chosen: Chosen, k: int, beta: Floats
    ) -> CenteredDraws:
        return CenteredDraws(record.posterior.w[k], chosen, record.posterior.w_moments[k].mean)

    def same_site(self, observations: Observations) -> float:
        return observations.same_site
