"""The components' moves, and the others given the components, keep the joint distribution."""

import jax
import joint
import numpy as np
import pytest
from joint import for_each, rows, seeds

from cnngp_jax._infer.components.blocks import Blocks
from cnngp_jax._infer.components.context import Context
from cnngp_jax._infer.components.noise import NoiseMove
from cnngp_jax._infer.components.surfaces import SPREADS, SurfaceMoves
from cnngp_jax._infer.latent import LatentSampler
from cnngp_jax._infer.steps import hamiltonian_proposal
from cnngp_jax._model.parameters import Parameter
from cnngp_jax._runtime.random import make_key

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.long]

COUNT = 8000


def assert_the_law_is_kept(case, move):
    target, graphs, *drawn = joint.joint_draws(case)
    start, response = rows(drawn, slice(COUNT))
    end = for_each(move)(seeds(COUNT, 0), start, response)
    joint.assert_same_law(
        *(joint.statistics(target, graphs, each, response) for each in (start, end))
    )
    return start, end


def assert_a_component_keeps_the_law(case, kind):
    """The last of that kind, which is of the last response."""
    target = joint.joint_draws(case)[0]
    number = max(j for j, each in enumerate(target.components) if isinstance(each, kind))

    def move(seed, position, response):
        def once(count, position):
            for j, each in enumerate(target.components[number].moves(target._replace(guide=True))):
                given = target._replace(response=response).given_components(position)
                factors = tuple(process.factors(position.values) for process in given.processes)
                key, proposals = (
                    jax.random.fold_in(make_key(seed), 9 * count + j),
                    tuple(map(hamiltonian_proposal, each.sizes)),
                )
                position = each.update(key, Context(given, position, number, factors), proposals)[0]
            return position

        return jax.lax.fori_loop(0, 2, once, position)

    start, end = assert_the_law_is_kept(case, move)
    component = target.components[number]
    names = {
        Blocks: lambda: component.spread.names,
        NoiseMove: lambda: component.names,
        SurfaceMoves: lambda: [SPREADS + component.response[1]],
    }
    assert all(np.mean(start.values[name] != end.values[name]) > 0.5 for name in names[kind]())


@pytest.mark.parametrize(
    ("case", "kind"),
    [
        *((case, Blocks) for case in joint.WITH_COMPONENTS if "known" not in case),
        *(
            (case, NoiseMove)
            for case in ("uneven, known errors", "uneven truncated", "two uneven responses")
        ),
        *(
            (case, SurfaceMoves)
            for case in ("uneven", "uneven student_t", "uneven binomial", "two uneven responses")
        ),
    ],
)
def test_each_component_keeps_the_joint_distribution(case, kind):
    assert_a_component_keeps_the_law(case, kind)


@pytest.mark.parametrize(
    ("case", "kind"),
    [
        ("uneven binomial", Blocks),
        ("uneven truncated", NoiseMove),
        ("uneven binomial", SurfaceMoves),
    ],
)
def test_a_planted_error_is_caught(monkeypatch, case, kind):
    joint.joint_draws(case)
    monkeypatch.setattr(Parameter, "log_prior", lambda _, free: 3 * free)
    with pytest.raises(AssertionError, match="has changed"):
        assert_a_component_keeps_the_law(case, kind)


@pytest.mark.parametrize("case", ["uneven", "uneven, known errors", "two uneven responses"])
def test_whole_iterations_keep_the_joint_distribution(case):
    target, _, start, response = joint.joint_draws(case)
    target, sampler = (
        target if target.reference else joint.guided(target, start, response, False),
        LatentSampler.of(target),
    )
    proposals = sampler.first_proposals(target, rows(start, 0), rows(start.values, slice(50)))

    def move(seed, position, response):
        given = target._replace(response=response)

        def once(count, state):
            return sampler.step(jax.random.fold_in(make_key(seed), count), given, state, proposals)[
                0
            ]

        return jax.lax.fori_loop(0, 2, once, sampler.init(given, position)).position

    assert_the_law_is_kept(case, move)
