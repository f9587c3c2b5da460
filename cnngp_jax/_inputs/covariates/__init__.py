"""Covariates that come as rasters or dense tables, read at any places."""
