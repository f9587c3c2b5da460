"""Figures."""

from cnngp_jax._imports import import_quietly

import_quietly("matplotlib.figure")
