"""From a model to its posterior. Solvers know terms and likelihoods only by their structure."""
