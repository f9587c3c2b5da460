"""`fit`: from a formula and a table to a posterior."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace

from cnngp_jax._api.result import Fit
from cnngp_jax._evaluate.checks import warn_if_unreliable
from cnngp_jax._infer.methods import Method, method_named
from cnngp_jax._infer.plan import Chains, Checkpoint, StoppingRule
from cnngp_jax._io.reading.origins import files_of
from cnngp_jax._options import FitOptions, takes
from cnngp_jax._parts.hurdle import fitted_kind
from cnngp_jax._parts.settling import Settling
from cnngp_jax._parts.single import Single, file_suffix
from cnngp_jax._parts.specifying import Specified
from cnngp_jax._runtime.types import require_count
from cnngp_jax._runtime.workers import sharing_out
from cnngp_jax._saved.checkpoint import CheckpointFile, reading_of
from cnngp_jax._saved.migrations.upgrades import settling_for


@takes(FitOptions)
def fit(options: FitOptions) -> Fit:
    """Fit a regression with a spatial effect w, a clustered nearest-neighbour Gaussian process."""
    paths = _checkpoint_paths(options)
    settling = settling_for(reading_of(paths[0])) if paths else Settling()
    fitted = run(options, settling.settle(options)[1])
    return Fit(replace(fitted, inputs=files_of(options.data, covariates=options.covariates)))


def run(options: FitOptions, parts: Sequence[Specified]) -> Single:
    chains, rule = _plan(options, method_named(parts[0].spec.method))
    checkpoints: list[Checkpoint] = [*map(CheckpointFile, _checkpoint_paths(options))] or [
        Checkpoint() for _ in parts
    ]
    with sharing_out(rule.n_jobs):
        fitted = fitted_kind(options.hurdle).fit(parts, chains, rule, checkpoints)
        warn_if_unreliable(fitted)
    return fitted


def _checkpoint_paths(options: FitOptions) -> list[str]:
    """A method without chains must not look at the file, which may be another run's."""
    if options.checkpoint is None or not method_named(options.method or "latent").has_chains:
        return []
    return checkpoint_paths(options.checkpoint, fitted_kind(options.hurdle).subjects)


def _plan(options: FitOptions, method: Method) -> tuple[Chains, StoppingRule]:
    if isinstance(options.draws, str) and options.draws != "auto":
        raise ValueError(f"draws must be a whole number or 'auto', not {options.draws!r}.")
    automatic = options.draws in ("auto", None)
    warmup = None if automatic else method.usual_warmup
    chains = Chains(
        require_count("chains", options.chains, 1, 64),
        warmup if options.warmup is None else require_count("warmup", options.warmup, 0),
        require_count("seed", options.seed, 0),
    )
    given = options.min_ess, options.max_draws, options.n_jobs, options.progress
    if automatic:
        return chains, StoppingRule.automatic(method.first_draws, *given)
    return chains, StoppingRule.of(require_count("draws", options.draws, 1), *given)


def checkpoint_paths(given: str | os.PathLike[str], labels: Iterable[str]) -> list[str]:
    return [os.fspath(given) + file_suffix(label, ".") for label in labels]
