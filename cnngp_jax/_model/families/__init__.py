"""The likelihoods: the law of a response given its linear predictor.

This table is all that the command line's help needs, so the files load on first use.
"""

FAMILIES = {
    "gaussian": "additive.Gaussian",
    "binomial": "counts.Binomial",
    "negative_binomial": "counts.NegativeBinomial",
    "poisson": "counts.Poisson",
    "gamma": "amounts.Gamma",
    "beta": "amounts.Beta",
    "student_t": "additive.StudentT",
    "tweedie": "tweedie.Tweedie",
    "lognormal": "amounts.LogNormal",
    "beta_binomial": "counts.BetaBinomial",
    "ordinal": "ordinal.Ordinal",
}
LINKS = ("identity", "log", "softplus", "logit", "probit", "cloglog", "cauchit")
