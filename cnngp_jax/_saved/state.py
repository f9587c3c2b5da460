"""A model's priors and its chains, in the words of format 3 and back.

Each function takes or gives plain dictionaries, which may hold arrays, kernels and priors. What
warm-up has tuned is only a cache: where it is of another version, the chains are tuned again.
"""

from operator import itemgetter
from typing import Any, get_args, get_origin

from cnngp_jax._gp.space_time import Distinctness
from cnngp_jax._infer.chain import Chain, Moments, Trace
from cnngp_jax._infer.record import Continuation
from cnngp_jax._infer.runner import Run
from cnngp_jax._infer.sampler import Tuning
from cnngp_jax._infer.steps import Proposal
from cnngp_jax._infer.target import Draws, Position
from cnngp_jax._model.model_priors import BetaPrior, ModelPriors
from cnngp_jax._model.packing import Covariance
from cnngp_jax._model.parameters import Parameter, Scale
from cnngp_jax._runtime.xla import Label
from cnngp_jax._saved.description import Json

# Raise it with any change to the layout or the meaning of `Tuning` or of a move's `Proposal`.
_TUNING_VERSION = 3


def plain_priors(priors: ModelPriors) -> Json:
    parameters = [
        {
            "name": name,
            "law": each.prior,
            "guess": float(each.guess),
            "scale": each.scale.value,
            "unit": float(each.unit),
        }
        for name, each in priors.parameters.items()
    ]
    processes = [
        {
            "label": form.label,
            "kernel": form.kernel,
            "turns": form.turns,
            "gaps": form.gaps,
            "lags": form.distinctness,
        }
        for form in priors.forms
    ]
    beta = dict(zip(("mean", "precision", "runaway"), priors.beta, strict=True))
    return {"parameters": parameters, "processes": processes, "beta": beta}


def priors_from(plain: Json) -> ModelPriors:
    table = {
        row["name"]: Parameter(row["law"], row["guess"], Scale(row["scale"]), row["unit"])
        for row in plain["parameters"]
    }
    forms = tuple(
        Covariance(
            own["kernel"],
            Label(own["label"]),
            own["turns"],
            own["gaps"],
            own["lags"] and Distinctness(*own["lags"]),
        )
        for own in plain["processes"]
    )
    return ModelPriors(
        table, forms, BetaPrior(*itemgetter("mean", "precision", "runaway")(plain["beta"]))
    )


def plain_chains(continuation: Continuation) -> Json:
    run, checks, tuning = continuation
    chains = [
        {
            "seed": seed,
            "w": at.w,
            "beta": at.beta,
            "parameters": at.values,
            "effects": at.effects,
            "moments": moments,
        }
        for seed, at, _, moments in run.chains
    ]
    trace = run.trace and {
        "beta": run.trace.draws.beta,
        "parameters": run.trace.draws.values,
        "acceptance": run.trace.acceptance,
        "failed": run.trace.failed,
    }
    cache = {
        "version": _TUNING_VERSION,
        "shared": tuning,
        "by chain": [each.proposals for each in run.chains],
    }
    counts = {"warmup": run.warmup, "iteration": run.iteration, "thin": run.thin, "checks": checks}
    return counts | {"chains": chains, "trace": trace, "kept": run.kept, "tuning": tuning and cache}


def chains_from(plain: Json) -> Continuation:
    cache, tuning, proposals = plain["tuning"], None, [()] * len(plain["chains"])
    if cache and cache["version"] == _TUNING_VERSION:
        tuning = _typed(Tuning, cache["shared"])
        proposals = [_typed(tuple[Proposal, ...], each) for each in cache["by chain"]]
    chains = tuple(
        Chain(
            own["seed"],
            Position(*itemgetter("w", "beta", "parameters", "effects")(own)),
            steps,
            _typed(tuple[Moments, ...], own["moments"]),
        )
        for own, steps in zip(plain["chains"], proposals, strict=True)
    )
    own = plain["trace"]
    trace = own and Trace(Draws(own["beta"], own["parameters"]), own["acceptance"], own["failed"])
    run = Run(chains, plain["warmup"], plain["iteration"], plain["thin"], trace, plain["kept"])
    return Continuation(run, plain["checks"], tuning)


def _typed(hint: Any, plain: Json) -> Json:
    """Nested tuples, as the named tuples that a type hint says they were."""
    if not isinstance(plain, tuple):
        return plain
    if get_origin(hint) is tuple:
        return tuple(_typed(get_args(hint)[0], item) for item in plain)
    kind = (get_args(hint) or [hint])[0]
    return kind(*map(_typed, kind.__annotations__.values(), plain))
