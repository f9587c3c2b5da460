"""Fits and checkpoints, as plain descriptions and named arrays."""
