"""The cNNGP on y, with NUTS on the covariance."""

from cnngp_jax._fitting.methods.collapsed import CollapsedMethod
from cnngp_jax._fitting.methods.sampled import SampledMethod
from cnngp_jax._sampling.nuts import Nuts


class Response(CollapsedMethod, SampledMethod):
    # An iteration of NUTS costs and yields several of the Gibbs sampler's.
    usual_warmup, usual_draws, sampler = 150, 300, Nuts()
