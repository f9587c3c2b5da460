"""Covariance functions, as pytrees whose leaves are their parameters."""
