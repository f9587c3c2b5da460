"""Random numbers under jit."""
