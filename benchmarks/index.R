# sdmTMB's yearly indices, through its documented interface.
# Arguments: the folder of the reference data, index.csv, and perhaps tweedie or dogfish
arguments <- c(commandArgs(trailingOnly = TRUE), "pcod")
suppressMessages(library(sdmTMB))
dogfish <- arguments[3] == "dogfish"
name <- if (dogfish) "dogfish" else "pcod"
tows <- read.csv(file.path(arguments[1], paste0(name, ".csv")))
grid <- read.csv(file.path(arguments[1], paste0(name, "_grid.csv")))
formula <- density ~ 0 + as.factor(year) + depth_scaled + depth_scaled2
if (dogfish) formula <- catch_weight ~ 0 + as.factor(year) + poly(log(depth), 2)
began <- Sys.time()
fit <- sdmTMB(
  formula, tows, make_mesh(tows, c("X", "Y"), cutoff = 10),
  time = "year", spatiotemporal = "iid", offset = if (dogfish) log(tows$area_swept),
  family = if (arguments[3] == "tweedie") tweedie() else delta_gamma()
)
cells <- replicate_df(grid, "year", unique(tows$year))
index <- get_index(predict(fit, cells, return_tmb_object = TRUE), area = 0.004, bias_correct = TRUE)
write.csv(index[c("year", "est", "lwr", "upr")], arguments[2], row.names = FALSE)
cat("\n", as.numeric(Sys.time() - began, units = "secs"), "\n")
