"""The auxiliary variables given which each row is a normal observation."""

from cnngp_jax._sampling.state import State, linear_predictor, row_parameters
from cnngp_jax._sampling.target import Target
from cnngp_jax._types import Array


def update_augmentation(key: Array, target: Target, state: State) -> State:
    """A move that integrates them out must be followed by this one before any that uses them."""
    predictor, parameters = (
        linear_predictor(target, state.position),
        row_parameters(target, state.position),
    )
    augmented = target.family.augment(
        key, target.response, predictor, target.exposure, parameters, target.augmentation_plan
    )
    return state._replace(augmented=augmented)
