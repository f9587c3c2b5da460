"""Figures."""

from cnngp_jax._runtime.machine import import_quietly

import_quietly("matplotlib.figure")
