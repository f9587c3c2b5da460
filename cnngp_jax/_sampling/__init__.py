"""The Gibbs sampler: one move per file, their composition, and the chain runner."""
