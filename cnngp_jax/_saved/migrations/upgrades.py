"""Each format's dictionary becomes the next one's, up to the present."""

import re

from cnngp_jax._infer.starts import settle_priors
from cnngp_jax._model.model import Model
from cnngp_jax._model.specification import Specification
from cnngp_jax._model.terms.noise import Noise
from cnngp_jax._parts.settling import Settling
from cnngp_jax._saved.description import Arrays, Json, Readable
from cnngp_jax._saved.migrations import format_1, format_2
from cnngp_jax._saved.state import plain_priors


def upgrade_fit(
    version: int, description: Json, arrays: Readable, first: dict[str, float]
) -> tuple[Json, Readable]:
    """`first` holds the first draw of each parameter."""
    if version == 1:
        description = format_1.fit(description, arrays := dict(arrays))
    description, arrays = format_2.fit(description, arrays, first)
    return description, format_1.anchored_anew(description, arrays)


def upgrade_checkpoint(
    description: Json, arrays: Arrays, spec: Specification
) -> tuple[Json, Readable]:
    """They held no priors, so those are found again from the call."""
    priors = settle_priors(spec)
    if first_format(description) == 1:
        priors = format_1.default_priors(priors, spec)
    if description["cnngp_checkpoint"] == 1:
        description = format_1.checkpoint(description, arrays)
    noises = (each.whitening for each in spec.observations.components if isinstance(each, Noise))
    description = format_2.checkpoint(description, arrays, plain_priors(priors), next(noises, None))
    return description, format_1.anchored_anew(description, arrays)


def upgrade_identity(identity: Json, ours: Json) -> Json:
    """The settings that a call must match. Those that a format lacked had their defaults."""
    defaults = Model._field_defaults | {"noise_trend": False, "units of further coordinates": []}
    identity = defaults | format_2.in_words(identity)
    if ours["warmup"] is None and identity["warmup"] == {"latent": 500}.get(
        identity["method"], 150
    ):
        identity["warmup"] = None  # That was the default, as this is now.
    # A formula whose sums of comparisons were rewritten has the same words as it had.
    words = [re.findall(r"\w+", each["formula"]) for each in (identity, ours)]
    rewritten = "|" in ours["formula"] and "|" not in identity["formula"] and words[0] == words[1]
    return identity | {"formula": ours["formula"]} if rewritten else identity


def first_format(checkpoint: Json) -> int:
    return int(checkpoint.get("read_as", 1 if checkpoint.get("first_release", True) else 2))


def settling_for(version: int) -> Settling:
    """A run keeps the rows that it began with, and their meaning."""
    return {1: format_1.FirstSettling, 2: format_2.SecondSettling}.get(version, Settling)()
