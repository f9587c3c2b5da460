"""Functions of a posterior and observations: scores, folds, pointwise likelihood and checks."""
