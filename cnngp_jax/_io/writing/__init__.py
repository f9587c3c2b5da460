"""From results to tables and maps."""
