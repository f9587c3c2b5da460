"""Adapters for building models in NumPyro."""
