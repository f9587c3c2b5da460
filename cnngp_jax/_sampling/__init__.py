"""Samplers: their state, their moves, and what runs them."""
