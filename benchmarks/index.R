# sdmTMB's yearly index of Pacific cod, through its documented interface, for benchmarks/surveys.py.
# Arguments: the folder of the reference data, index.csv
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(sdmTMB))
tows <- read.csv(file.path(arguments[1], "pcod.csv"))
grid <- read.csv(file.path(arguments[1], "pcod_grid.csv"))
began <- Sys.time()
fit <- sdmTMB(
  density ~ 0 + as.factor(year) + depth_scaled + depth_scaled2, tows,
  make_mesh(tows, c("X", "Y"), cutoff = 10),
  time = "year", family = delta_gamma(), spatiotemporal = "iid"
)
cells <- replicate_df(grid, "year", unique(tows$year))
index <- get_index(predict(fit, cells, return_tmb_object = TRUE), area = 0.004, bias_correct = TRUE)
write.csv(index[c("year", "est", "lwr", "upr")], arguments[2], row.names = FALSE)
cat("\n", as.numeric(Sys.time() - began, units = "secs"), "\n")
