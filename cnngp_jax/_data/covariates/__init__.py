"""Covariates from rasters, polygons and dense tables."""
