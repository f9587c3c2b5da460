"""The regression interface: formula, priors, fitting, results and scores."""
