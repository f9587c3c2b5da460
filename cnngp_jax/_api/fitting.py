"""`fit`: from a formula and a table to a posterior."""

from cnngp_jax._api.result import Fit
from cnngp_jax._approximation.geometry import MAX_NEIGHBORS, as_clustering, require_compatible
from cnngp_jax._evaluation.checks import warn_if_unreliable
from cnngp_jax._fitting.methods.table import method_named
from cnngp_jax._fitting.plan import Chains, Checkpoint, StoppingRule
from cnngp_jax._fitting.priors import Priors
from cnngp_jax._fitting.specification import (
    Specification,
    choose_kernel,
    choose_method,
    settle_smoothness,
)
from cnngp_jax._inputs.model import Model
from cnngp_jax._inputs.places.frames import as_table
from cnngp_jax._inputs.places.space import find_space
from cnngp_jax._inputs.screening import observe
from cnngp_jax._io.saved.checkpoint import CheckpointFile
from cnngp_jax._options import FitOptions, ModelOptions, takes
from cnngp_jax._types import Ints, require_count
from cnngp_jax._workers import one_blas_thread


@takes(FitOptions)
def fit(options: FitOptions) -> Fit:
    """Fit a regression with a spatial effect w, a clustered nearest-neighbour Gaussian process."""
    checkpoint = Checkpoint() if options.checkpoint is None else CheckpointFile(options.checkpoint)
    if options.method is not None:
        checkpoint = method_named(options.method).uses(checkpoint)
    spec = specify(options, checkpoint.is_of_first_release())[0]
    method = method_named(spec.method)
    chains = Chains(
        require_count("chains", options.chains, 1, 64),
        require_count(
            "warmup", method.usual_warmup if options.warmup is None else options.warmup, 0
        ),
        require_count("seed", options.seed, 0),
    )
    draws = method.usual_draws if options.draws is None else options.draws
    if options.draws is None and options.max_draws is not None:
        draws = min(draws, require_count("max_draws", options.max_draws, 1))
    draws = require_count("draws", draws, 1)
    rule = StoppingRule.of(
        draws, options.min_ess, options.max_draws, options.n_jobs, options.progress
    )
    with one_blas_thread():
        record = method.fit(spec, chains, rule, checkpoint)
        warn_if_unreliable(record)
    return Fit(record)


def specify(options: ModelOptions, first_release: bool = False) -> tuple[Specification, Ints]:
    """Check the options that describe the model. Also returns the positions of the rows used."""
    priors = Priors() if options.priors is None else options.priors
    if not isinstance(priors, Priors):
        raise TypeError(f"priors must be a Priors(...) object, not {type(priors).__name__}.")
    neighbors = require_count("neighbors", options.neighbors, 1, MAX_NEIGHBORS)
    table = as_table(options.data)
    model = Model.of(options.family, options.varying, options.trials, options.offset)
    space = find_space(table, options.coords, options.lonlat, options.crs)
    kernel, sample_nu = choose_kernel(
        options.kernel, options.anisotropy, len(space.coords), space.lonlat
    )
    kernel, priors = settle_smoothness(kernel, priors)
    clustering = as_clustering(options.clustering)
    require_compatible(clustering, kernel)
    observations, rows = observe(
        options.formula, table, space, model, kernel._isotropic, first_release
    )
    method = choose_method(options.method, observations, kernel, priors)
    return Specification(
        observations, kernel, sample_nu, neighbors, method, clustering, priors
    ), rows
