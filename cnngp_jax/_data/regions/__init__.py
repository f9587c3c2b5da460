"""Polygons and their areas."""
