"""Draws of the spatial process at new sites."""
