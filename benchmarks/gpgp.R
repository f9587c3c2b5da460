# GpGp's fit, means and 30 conditional draws, through its documented interface, for whole_runs.py.
# Arguments: fitted.csv and new.csv, each with two coordinates, the response and the covariates
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(GpGp))
fitted <- as.matrix(read.csv(arguments[1]))
new <- as.matrix(read.csv(arguments[2]))
design <- function(rows) cbind(1, rows[, -(1:3)])
set.seed(0)
fit <- fit_model(
  fitted[, 3], fitted[, 1:2], design(fitted), "exponential_isotropic", m_seq = 15, silent = TRUE
)
means <- predictions(fit, new[, 1:2], design(new), m = 15)
draws <- cond_sim(fit, new[, 1:2], design(new), m = 15, nsims = 30)
cat("\n", sqrt(mean((means - new[, 3])^2)), "\n")
