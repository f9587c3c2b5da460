"""A sampler for weak data, which moves theta and w together. See docs/method.md."""
