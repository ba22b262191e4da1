# hhh4 on one of its own package's sparse weekly panels, with power-law weights and random intercepts, fitted once.
# Arguments: the data set, the number of targets, the endemic harmonics, and a folder for the counts and the edges.
# Prints its one-step log score.
suppressMessages(library(surveillance))
arguments <- commandArgs(trailingOnly = TRUE)
panel <- get(data(list = arguments[1]))
last <- as.integer(arguments[2])
rows <- nrow(panel)

adjacent <- neighbourhood(panel) == 1
pairs <- which(adjacent, arr.ind = TRUE)
edges <- data.frame(source = colnames(panel)[pairs[, 1]], target = colnames(panel)[pairs[, 2]])
write.csv(edges, file.path(arguments[4], "edges.csv"), row.names = FALSE)
write.csv(observed(panel), file.path(arguments[4], "counts.csv"), row.names = FALSE)

reached <- diag(ncol(panel)) > 0
orders <- 0 * adjacent
while (!all(reached)) {
  orders <- orders + !reached
  reached <- reached | (reached %*% adjacent > 0)
}
neighbourhood(panel) <- orders

control <- list(
  end = list(f = addSeason2formula(~ -1 + ri(type = "iid") + I((t - rows / 2) / 100), S = as.integer(arguments[3]))),
  ar = list(f = addSeason2formula(~1, S = 1)),
  ne = list(f = addSeason2formula(~ -1 + ri(type = "iid"), S = 1), weights = W_powerlaw(maxlag = max(orders))),
  family = "NegBin1",
  optimizer = list(stop = list(tol = 1e-3, niter = 50)),
  subset = 2:(rows - last)
)
fit <- hhh4(panel, control)
targets <- (rows - last + 1):rows
size <- exp(coef(fit, reparamPsi = FALSE)["-log(overdisp)"])
cat(mean(dnbinom(observed(panel)[targets, ], mu = predict(fit, newSubset = targets), size = size, log = TRUE)), "\n")
