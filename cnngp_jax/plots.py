"""Figures. Each function returns a Matplotlib `Figure`, and shows nothing by itself."""

from cnngp_jax._plots.checks import calibration, radius_curve, traces, variogram
from cnngp_jax._plots.maps import folds, maps, maps_by_time
from cnngp_jax._plots.series import totals

__all__ = [
    "calibration",
    "folds",
    "maps",
    "maps_by_time",
    "radius_curve",
    "totals",
    "traces",
    "variogram",
]
