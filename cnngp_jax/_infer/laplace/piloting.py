"""The approximation as the pilot of chains on several processes.

Their own pilots are rough, and a warm-up takes hundreds of iterations to learn what this gives.
One process is left to its own pilot, since its warm-up costs about what the approximation does.
"""

from typing import NamedTuple

import numpy as np

from cnngp_jax._gp.interpolation import CannotFactor
from cnngp_jax._gp.sharing import Exact
from cnngp_jax._infer.laplace.approximation import Approximation, draw_allowed
from cnngp_jax._infer.laplace.search import Search
from cnngp_jax._infer.starts import Sampled, Start
from cnngp_jax._infer.target import Draws
from cnngp_jax._model.model_priors import ModelPriors
from cnngp_jax._model.parameters import Values
from cnngp_jax._model.specification import Specification

# Its time grows as the square of the parameters, and its memory by some 3 kB a value of w.
_MOST_PARAMETERS, _MOST_VALUES = 16, 500_000
# It is trusted with a smaller error, in sds, and if no parameter is so vague, on the free scale. A
# process that the data hardly show can have other modes, which only a long warm-up finds.
_MOST_ERROR, _VAGUE = 2.0, 1.0
# In a proposal they count as much as the last half of a warm-up of 150 iterations.
_DRAWS = 300


class Piloted(NamedTuple):
    start: Start
    trusted: Values | None = None  # draws of the parameters, if they may stand for a long warm-up


def piloted(spec: Specification, priors: ModelPriors, seed: int) -> Piloted:
    fields, rows = len(spec.observations.fields), len(spec.observations.matrix)
    count = sum(each.sampled for each in priors.parameters.values())
    if (
        fields == 1
        or spec.observations.moves_apart
        or not 0 < count <= _MOST_PARAMETERS
        or fields * rows > _MOST_VALUES
    ):
        return Piloted(Start(spec, priors, False))
    rough = Start(spec._replace(clustering=Exact()), priors)
    try:
        search = Search(rough.target, seed)
        found = Approximation.of(search, search.first(rough.typical().values))
    except (CannotFactor, np.linalg.LinAlgError):
        return Piloted(Start(spec, priors, False, rough.pilots))
    _, nearest, values = draw_allowed(search, found, _DRAWS, np.random.default_rng(seed))
    beta = np.array([each.point.mean[each.point.normal.size :, 0] for each in found.ridge])[nearest]
    widest = np.std(rough.target.packing.pack(values), axis=0).max(initial=0)
    trusted = bool(found.error < _MOST_ERROR and widest < _VAGUE)
    start = Start(spec, priors, trusted, rough.pilots, Sampled(Draws(beta, dict(values))))
    return Piloted(start, values if trusted else None)
