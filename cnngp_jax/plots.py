"""Figures. Each function returns a Matplotlib `Figure`, and shows nothing by itself."""

from cnngp_jax._plots.checks import calibration, radius_curve, traces, variogram
from cnngp_jax._plots.maps import folds, maps

__all__ = ["calibration", "folds", "maps", "radius_curve", "traces", "variogram"]
