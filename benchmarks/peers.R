# Runs one R peer through its documented interface, for benchmarks/peers.py.
# Arguments: sampler, data.csv (y, x1, sx, sy), m, radius, iterations, priors, draws.csv
arguments <- commandArgs(trailingOnly = TRUE)
sampler <- arguments[1]
rows <- read.csv(arguments[2])
prior <- as.numeric(strsplit(arguments[6], ",")[[1]])
half <- var(resid(lm(y ~ x1, rows))) / 2
settings <- list(
  y ~ x1, data = rows, coords = as.matrix(rows[c("sx", "sy")]), cov.model = "exponential",
  n.neighbors = as.integer(arguments[3]), n.samples = as.integer(arguments[5]), verbose = FALSE,
  starting = list(phi = mean(prior[1:2]), sigma.sq = half, tau.sq = half),
  priors = list(phi.Unif = prior[1:2], sigma.sq.IG = prior[3:4], tau.sq.IG = prior[5:6]),
  method = "latent", tuning = list(phi = 0.05)
)
set.seed(0)
if (sampler == "authors") {
  suppressMessages({library(CNNGP); library(leaderCluster2)})
  extra <- list(ord = seq_len(nrow(rows)), radius = as.numeric(arguments[4]))
  result <- do.call(CNNGP:::clustNNGP, c(settings, extra))
} else {
  suppressMessages(library(spNNGP))
  if (sampler == "spNNGP response") {
    settings$method <- "response"
    settings$tuning <- list(phi = 0.05, sigma.sq = 0.03, tau.sq = 0.03)
  }
  result <- do.call(spNNGP, settings)
}
write.csv(cbind(result$p.beta.samples, result$p.theta.samples), arguments[7], row.names = FALSE)
cat("\n", result$run.time[["elapsed"]], "\n")
