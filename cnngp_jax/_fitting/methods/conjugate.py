"""The NNGP on y at one correlation and noise ratio, whose posterior needs no chain."""

import numpy as np

from cnngp_jax._approximation.anchored import Anchored
from cnngp_jax._approximation.exact import Exact
from cnngp_jax._families.base import DefaultPrior
from cnngp_jax._fitting.memory import require_room_for
from cnngp_jax._fitting.methods.collapsed import CollapsedMethod
from cnngp_jax._fitting.pilots import settle_priors
from cnngp_jax._fitting.plan import Chains, Checkpoint, StoppingRule
from cnngp_jax._fitting.posterior import Posterior, name_parameters
from cnngp_jax._fitting.priors import Priors
from cnngp_jax._fitting.record import Continuation, FitRecord, Timings
from cnngp_jax._fitting.specification import Specification
from cnngp_jax._fitting.starts import Start
from cnngp_jax._sampling.anchoring import total_divergences
from cnngp_jax._sampling.conjugate import draw_conjugate
from cnngp_jax._sampling.runner import kept_per_chain


class Conjugate(CollapsedMethod):
    usual_warmup, usual_draws = 0, 1000
    pilot_effort = 5  # It stays at the pilot's estimate, so it takes a larger sample.

    def default_priors(self, given: Priors) -> dict[str, DefaultPrior]:
        ratio = given.noise_ratio
        return {} if ratio is None else {"noise_ratio": DefaultPrior(float(ratio), 1.0)}

    def holds(self, parameter: str) -> bool:
        return parameter not in ("sigma_sq", "tau_sq")

    def uses(self, checkpoint: Checkpoint) -> Checkpoint:
        """It must not look at the file, which may be another run's."""
        return Checkpoint()

    def fit(
        self, spec: Specification, chains: Chains, rule: StoppingRule, checkpoint: Checkpoint
    ) -> FitRecord:
        require_room_for(spec, chains.chains, rule.draws)
        # The draws are independent, so their number is their effective number.
        count = min(rule.max_draws, max(rule.draws, -(-(rule.min_ess or 0) // chains.chains)))
        # Anchoring at the only value that the parameters take is the exact NNGP.
        if isinstance(spec.clustering, Anchored):
            spec = spec._replace(clustering=Exact())
        timings, rng = Timings.zero(), np.random.default_rng(chains.seed)
        with timings.of("geometry"):
            resolved = settle_priors(spec, self)
            start = Start(spec, self, resolved)
        with timings.of("sampling"):
            draws = draw_conjugate(start.target, start.typical(), (chains.chains, count), rng)
        named = name_parameters(draws, start.priors, spec.observations.labels)
        posterior = Posterior(
            np.asarray(start.basis.to_user(draws.beta)),
            {name: np.asarray(values) for name, values in named.items()},
            {},
            np.arange(min(kept_per_chain(start.target.n_latent, chains.chains), count)),
        )
        return FitRecord(
            spec.method,
            spec.observations,
            start.geometries,
            start.priors,
            posterior,
            total_divergences(start.geometries, start.priors.covariances, draws.theta),
            resolved.fixed(spec, self),
            dict(timings),
            Continuation(),
        )

    def extend(self, record: FitRecord, rule: StoppingRule) -> FitRecord:
        raise ValueError("A conjugate fit has no chains to extend. Fit again with more draws.")
