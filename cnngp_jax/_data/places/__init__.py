"""Coordinates, their reference systems, and grids."""
