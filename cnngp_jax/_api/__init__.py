"""The public functions and results. Thin, and free to import every layer below."""
