"""Figures. Each function returns a Matplotlib `Figure`, and shows nothing by itself."""

from cnngp_jax._plots.charts import (
    calibration,
    effects,
    radius_curve,
    residuals,
    totals,
    traces,
    variogram,
)
from cnngp_jax._plots.maps import folds, maps, maps_by_time

__all__ = [
    "calibration",
    "effects",
    "folds",
    "maps",
    "maps_by_time",
    "radius_curve",
    "residuals",
    "totals",
    "traces",
    "variogram",
]
