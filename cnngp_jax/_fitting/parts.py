"""Fit or extend a model, and any presence that a hurdle adds to it, to the same number of draws."""

from collections.abc import Sequence
from dataclasses import replace

from cnngp_jax._fitting.hurdle import PRESENCE_SEED
from cnngp_jax._fitting.plan import Chains, Checkpoint, StoppingRule
from cnngp_jax._fitting.record import FitRecord
from cnngp_jax._fitting.specification import Specification
from cnngp_jax._fitting.trend import extend_part, fit_part


def fit_parts(
    specs: Sequence[Specification],
    chains: Chains,
    rule: StoppingRule,
    checkpoints: Sequence[Checkpoint],
) -> FitRecord:
    record = fit_part(specs[0], chains, rule, checkpoints[0])
    if len(specs) == 1:
        return record
    chains = chains._replace(seed=chains.seed + PRESENCE_SEED)
    presence = fit_part(specs[1], chains, _past(record, rule), checkpoints[1])
    return _joined(record, presence, rule)


def extend_parts(record: FitRecord, rule: StoppingRule) -> FitRecord:
    extended = extend_part(record, rule)
    if record.presence is None:
        return extended
    return _joined(extended, extend_parts(record.presence, _past(extended, rule)), rule)


def _past(record: FitRecord, rule: StoppingRule) -> StoppingRule:
    """At least as far as that has gone."""
    return rule._replace(draws=record.continuation.run.draws)


def _joined(record: FitRecord, presence: FitRecord, rule: StoppingRule) -> FitRecord:
    if presence.continuation.run.draws > record.continuation.run.draws:
        record = extend_parts(record, _past(presence, rule)._replace(min_ess=None))
    return replace(record, presence=presence)
