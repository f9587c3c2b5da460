"""B and F for work on the host, by one compiled program for any number of sites and neighbours.

A pilot, a fit and a prediction each have their own number of neighbours, and on small data it takes
longer to compile for each than to run. So the sizes are arguments, and arrays have room to spare.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cnngp_jax._gp.conditionals import Conditionals, jitter
from cnngp_jax._gp.graph import Neighborhoods
from cnngp_jax._gp.kernel import Kernel, Noisy, without_variance
from cnngp_jax._gp.lanes import LANES, condition_last, correlations, packed_pairs
from cnngp_jax._runtime.types import Array, Bools, Floats, Ints
from cnngp_jax._runtime.xla import aligned_empty, as_one_kernel, entry, host_jit

# Members in a lane at one call: enough to hide the call, and few enough to stay in the cache.
_MEMBERS = 512
# Neighbourhoods of up to so many members share a program, and so on for each multiple.
_ROOM = 32
# Pairs whose correlation is found at once. More would be wasted on few neighbours.
_PAIRS = 34


class Batch(NamedTuple):
    """What one call takes. In each lane, the members of one neighbourhood follow another's."""

    members: Floats  # (axes + 2, members, lanes): offsets, presence and shares of the noise
    neighborhoods: int
    m: int
    sites: int

    def repeated(self, times: int) -> list["Batch"]:
        """Of a batch with one neighbourhood in each lane."""
        members, size = self.members.copy(), self.m + self.sites
        fitting = members.shape[1] // size
        members[:, : fitting * size] = np.tile(members[:, :size], (1, fitting, 1))
        counts = np.diff([*range(0, times, fitting), times])
        return [self._replace(members=members, neighborhoods=LANES * count) for count in counts]


def in_lanes(
    shapes: Neighborhoods, noise_share: Floats | Bools | None = None, sites: int = 1
) -> Iterator[Batch]:
    """The last `sites` members each condition on the same neighbours, which are factored once."""
    count, axes, size = shapes.offsets.shape
    rows = max(_MEMBERS, size)
    share = shapes.present if noise_share is None else noise_share
    for start in range(0, count, step := rows // size * LANES):
        own, members = slice(start, start + step), aligned_empty((axes + 2, rows, LANES), float)
        parts = (*np.moveaxis(shapes.offsets[own], 1, 0), shapes.present[own], share[own])
        whole, rest = divmod(len(parts[0]), LANES)
        members[:, whole * size :] = 0
        for to, part in zip(members[:, : rows // size * size], parts, strict=True):
            by_site = to.reshape(-1, size, LANES).swapaxes(1, 2)
            by_site[:whole] = part[: whole * LANES].reshape(whole, LANES, size)
            by_site[whole : whole + 1, :rest] = part[whole * LANES :]
        yield Batch(members, len(parts[0]), size - sites, sites)


def factored(kernel: Kernel, batches: Iterable[Batch]) -> Conditionals[Floats]:
    """With an axis for a group's sites after the first. Only the correlation counts.

    If the kernel's parameters are arrays, each `LANES` neighbourhoods in turn have their own.
    """
    inner = without_variance(kernel.inner if isinstance(kernel, Noisy) else kernel)
    leaves, structure = jax.tree.flatten((inner, jitter(kernel, True), kernel._nugget))
    numbers, done, found = (
        np.array(np.broadcast_arrays(*leaves), float).reshape(len(leaves), -1),
        0,
        [],
    )
    with jax.enable_x64(True):
        for members, count, m, sites in batches:
            turns, (pairs, used) = -(-count // LANES), _pairs(m, sites)
            own = numbers.take(done + np.arange(_MEMBERS // 2), axis=1, mode="clip")
            program = _program(structure, sites, -(-(m + sites) // _ROOM) * _ROOM)
            rows = np.asarray(program(own, members, pairs, np.array([turns, m, used], np.uint32)))
            rows = rows[: turns * sites * (m + 1)].reshape(turns, sites, m + 1, LANES)
            found.append(np.moveaxis(rows, 3, 1).reshape(-1, sites, m + 1)[:count])
            done += turns
    weights, last = (np.concatenate([each[..., own] for each in found]) for own in (slice(-1), -1))
    return Conditionals(weights, -np.log(last))


@cache
def _pairs(m: int, sites: int) -> tuple[Ints, int]:
    """Padded for all sizes that share the program; and how many of them count."""
    pairs, room = packed_pairs(m, sites), -(-(m + sites) // _ROOM) * _ROOM
    length = room * (room + 1) // 2 + sites * room + _PAIRS
    return np.pad(pairs, [(0, 0), (0, length - pairs.shape[1])]), pairs.shape[1]


@cache
def _program(
    structure: jax.tree_util.PyTreeDef, sites: int, room: int
) -> Callable[[Array, Array, Array, Array], Array]:
    def factor(numbers: Array, members: Array, pairs: Array, sizes: Array) -> Array:
        (turns, m, used), zero = sizes, jnp.uint32(0)
        offsets, (present, share) = members[:-2], members[-2:]

        def turn(number: Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            kernel, least, nugget = jax.tree.unflatten(structure, list(entry(numbers.T, number)))

            def fill(chunk: Array, packed: jax.Array) -> jax.Array:
                own = lax.dynamic_slice_in_dim(pairs, chunk * _PAIRS, _PAIRS, 1)
                rows, columns = own + number * (m + sites)
                some = correlations(kernel, offsets, present, least + nugget * share, rows, columns)
                return lax.dynamic_update_slice_in_dim(packed, some, chunk * _PAIRS, 0)

            packed = lax.fori_loop(zero, (used + _PAIRS - 1) // _PAIRS, fill, carry[0])
            packed = as_one_kernel(partial(condition_last, m, sites), packed)
            # The next turn overwrites whatever is copied beyond the results.
            last = lax.dynamic_slice_in_dim(packed, used - sites * (m + 1), sites * room)
            return packed, lax.dynamic_update_slice_in_dim(
                carry[1], last, number * sites * (m + 1), 0
            )

        blank = (jnp.zeros((rows, LANES)) for rows in (pairs.shape[1], sites * (len(share) + room)))
        return lax.fori_loop(zero, turns, turn, (next(blank), next(blank)))[1]

    return host_jit(factor)
