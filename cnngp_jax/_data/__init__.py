"""The user's tables, formulas, places, rasters and regions. It knows nothing of the model."""
