"""From checked arrays to a posterior."""
