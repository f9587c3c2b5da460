"""`SpatialHMC`: the idea of the joint moves, for any NumPyro model."""
