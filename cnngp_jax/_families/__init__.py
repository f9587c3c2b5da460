"""The distributions of a response given its linear predictor. One file a family.

This table is all that the command line's help needs, so the files load on first use.
"""

FAMILIES = {
    "gaussian": "gaussian.Gaussian",
    "binomial": "binomial.Binomial",
    "negative_binomial": "negative_binomial.NegativeBinomial",
    "poisson": "poisson.Poisson",
    "gamma": "gamma.Gamma",
    "beta": "beta.Beta",
    "student_t": "student_t.StudentT",
}
