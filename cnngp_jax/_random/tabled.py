"""Standard normals from a table of their quantiles, six times as fast as NumPy's own.

They have 65,536 values and end at 4.3 sds, which the billions of draws of a large map can afford.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from cnngp_jax._types import Floats


def as_normals(bits: NDArray[np.uint64]) -> Floats:
    """Four from each word."""
    return _quantiles().take(bits.view(np.uint16), mode="wrap")


class TabledGenerator(np.random.Generator):
    def standard_normal(self, size: Any) -> Any:  # type: ignore[override]
        count = int(np.prod(size))
        return as_normals(self.bit_generator.random_raw(-(-count // 4)))[:count].reshape(size)


@cache
def _quantiles() -> Floats:
    return ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)
