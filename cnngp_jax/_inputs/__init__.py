"""From the user's table, formula and CRS to checked arrays."""
