"""Fits and checkpoints of earlier formats. Nothing outside this folder knows what they held."""
