"""The kernel of the response and conjugate models."""

from cnngp_jax._kernels.base import Kernel, Lags, Parameter, without_variance
from cnngp_jax._types import Array, Floats


class Noisy(Kernel):
    """The covariance of y rather than of w: `inner`, and noise on the diagonal."""

    phi: None = None  # type: ignore[assignment]  # Only `inner` has decays.
    inner: Kernel
    noise_ratio: Parameter

    @classmethod
    def around(cls, kernel: Kernel, noise_ratio: Parameter = 1.0) -> "Noisy":
        inner = without_variance(kernel)
        return cls(sigma_sq=kernel.sigma_sq, inner=inner, noise_ratio=noise_ratio)

    def correlation(self, lags: Lags) -> Array:
        return self.inner.correlation(lags)

    @property
    def _smooth(self) -> bool:
        return self.inner._smooth

    @property
    def _nugget(self) -> Parameter:
        return self.noise_ratio

    def _coordinates(self) -> list[Parameter]:
        # What counts is the noise against the variance between neighbours, which follows the decay.
        inner = self.inner._coordinates()
        return [*inner, self.noise_ratio / inner[0] ** (2 if self._smooth else 1)]

    def _metric(self, dimensions: int) -> Floats | None:
        return self.inner._metric(dimensions)
