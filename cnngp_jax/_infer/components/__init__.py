"""The moves of the terms that are not spatial processes, given which the rest is a plain model."""
