"""Leave out of a traced function the addends that only its closure decides.

NumPyro's log densities hold such terms as log(y!), which cost more than the rest, and which XLA
computes again at every step of a chain.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Var

from cnngp_jax._runtime.types import Array

_SUMS = {"add": operator.add, "sub": operator.sub}


def up_to_a_constant(function: Callable[..., Array], *arguments: Any) -> Array:
    """Its value, with each entry off by a number that is the same for all arguments."""
    traced = jax.make_jaxpr(function)(*arguments)
    program, moving = traced.jaxpr, set(traced.jaxpr.invars)

    def moves(atom: object) -> bool:
        return isinstance(atom, Var) and atom in moving

    for step in program.eqns:
        moving.update(step.outvars if any(map(moves, step.invars)) else ())
    made_by = {each: step for step in program.eqns for each in step.outvars}
    names = [*program.constvars, *program.invars, *made_by]
    every = program.replace(outvars=names)
    found = jax.core.eval_jaxpr(every, traced.consts, *jax.tree.leaves(arguments))
    values = dict(zip(names, found, strict=True))

    def rest(atom: Any) -> Any:
        if not moves(atom):
            return 0.0
        if (step := made_by.get(atom)) and step.primitive.name in _SUMS:
            return _SUMS[step.primitive.name](*map(rest, step.invars))
        if step and step.params.get("name") == "_where" and not moves(choice := step.invars[0]):
            condition = values[choice] if isinstance(choice, Var) else choice.val
            return jnp.where(condition, rest(step.invars[1]), rest(step.invars[2]))
        return values[atom]

    return jnp.broadcast_to(rest(program.outvars[0]), traced.out_avals[0].shape)
