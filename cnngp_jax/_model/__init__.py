"""The model, apart from how it is fitted: its terms, its likelihood and its table of parameters.

eta = offset + X beta + sum over terms t of weight_t * u_t[index_t],   A_t u_t ~ Normal(0, I)
"""

# The command line's help needs their names, and must not wait for them.
METHODS = ("latent", "response", "conjugate", "laplace")
