"""From a posterior to draws at new rows, maps and totals."""
