"""One move a file. Each is pure, and leaves the posterior unchanged."""
