"""From a formula and typed columns to a design matrix."""
