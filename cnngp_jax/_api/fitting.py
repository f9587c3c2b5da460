"""`fit`: from a formula and a table to a posterior."""

import os
from collections.abc import Sequence
from dataclasses import replace

from cnngp_jax._api.result import Fit
from cnngp_jax._api.specifying import Part, settle
from cnngp_jax._evaluation.checks import warn_if_unreliable
from cnngp_jax._fitting.methods.base import Method
from cnngp_jax._fitting.methods.table import method_named
from cnngp_jax._fitting.parts import fit_parts
from cnngp_jax._fitting.plan import Chains, Checkpoint, StoppingRule
from cnngp_jax._fitting.record import FitRecord
from cnngp_jax._io.reading.origins import files_of
from cnngp_jax._io.saved.checkpoint import CheckpointFile
from cnngp_jax._options import FitOptions, takes
from cnngp_jax._types import require_count
from cnngp_jax._workers import sharing_out


@takes(FitOptions)
def fit(options: FitOptions) -> Fit:
    """Fit a regression with a spatial effect w, a clustered nearest-neighbour Gaussian process."""
    parts = settle(options, _checkpoints(options)[0].began())[1]
    record = run(options, parts)
    return Fit(replace(record, inputs=files_of(options.data, covariates=options.covariates)))


def run(options: FitOptions, parts: Sequence[Part]) -> FitRecord:
    specs = [part.spec for part in parts]
    chains, rule = _plan(options, method_named(specs[0].method))
    with sharing_out(rule.n_jobs):
        record = fit_parts(specs, chains, rule, _checkpoints(options))
        warn_if_unreliable(record)
    return record


def _checkpoints(options: FitOptions) -> list[Checkpoint]:
    if options.checkpoint is None:
        return [Checkpoint()] * 2
    first, second = map(CheckpointFile, checkpoint_paths(options.checkpoint))
    return [first if options.method is None else method_named(options.method).uses(first), second]


def _plan(options: FitOptions, method: Method) -> tuple[Chains, StoppingRule]:
    automatic = isinstance(options.draws, str)
    if automatic and options.draws != "auto":
        raise ValueError(f"draws must be a whole number or 'auto', not {options.draws!r}.")
    warmup = None if automatic else method.usual_warmup
    chains = Chains(
        require_count("chains", options.chains, 1, 64),
        warmup if options.warmup is None else require_count("warmup", options.warmup, 0),
        require_count("seed", options.seed, 0),
    )
    given = options.min_ess, options.max_draws, options.n_jobs, options.progress
    if automatic:
        return chains, StoppingRule.automatic(*given)
    draws = method.usual_draws if options.draws is None else options.draws
    if options.draws is None and options.max_draws is not None:
        draws = min(method.usual_draws, require_count("max_draws", options.max_draws, 1))
    return chains, StoppingRule.of(require_count("draws", draws, 1), *given)


def checkpoint_paths(given: str | os.PathLike[str]) -> list[str]:
    """For the model, and for the presence that a hurdle adds to it."""
    return [os.fspath(given) + end for end in ("", ".presence")]
