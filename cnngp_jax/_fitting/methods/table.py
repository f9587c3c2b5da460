"""The methods by name."""

from cnngp_jax._fitting.methods.base import Method
from cnngp_jax._fitting.methods.conjugate import Conjugate
from cnngp_jax._fitting.methods.latent import Latent
from cnngp_jax._fitting.methods.response import Response
from cnngp_jax._types import require_choice

_METHODS: dict[str, Method] = {"latent": Latent(), "response": Response(), "conjugate": Conjugate()}


def method_named(name: str) -> Method:
    require_choice("method", name, _METHODS)
    return _METHODS[name]
