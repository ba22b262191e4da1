# The endemic-epidemic model of the surveillance package, refitted at each origin.
# Arguments: the counts, the edges, the number of targets, and the period. Prints its CPU seconds and its log score.
suppressMessages(library(surveillance))
arguments <- commandArgs(trailingOnly = TRUE)
counts <- as.matrix(read.csv(arguments[1], row.names = 1, check.names = FALSE))
edges <- read.csv(arguments[2], colClasses = "character")
last <- as.integer(arguments[3])
period <- as.integer(arguments[4])

adjacent <- matrix(FALSE, ncol(counts), ncol(counts), dimnames = list(colnames(counts), colnames(counts)))
adjacent[cbind(edges$source, edges$target)] <- TRUE
diag(adjacent) <- FALSE
rownames(counts) <- NULL
# The neighbourhood orders up to 5; surveillance's own function for them needs another package.
orders <- 0 * adjacent
reached <- diag(ncol(counts)) > 0
for (order in 1:5) {
  fresh <- (reached %*% (adjacent | t(adjacent)) > 0) & !reached
  orders[fresh] <- order
  reached <- reached | fresh
}
panel <- sts(counts, frequency = period, neighbourhood = orders)
rows <- nrow(counts)

control <- list(
  end = list(f = addSeason2formula(~ -1 + ri(type = "iid") + I((t - rows / 2) / period), S = 3, period = period)),
  ar = list(f = addSeason2formula(~1, S = 1, period = period)),
  ne = list(f = addSeason2formula(~1, S = 1, period = period), weights = W_powerlaw(maxlag = 5, log = TRUE)),
  family = "NegBin1",
  optimizer = list(stop = list(tol = 1e-4, niter = 100), variance = list(method = "Nelder-Mead")),
  subset = 2:(rows - last)
)
seconds <- system.time({
  fit <- hhh4(panel, control)
  fit$control$subset <- 2:rows
  ahead <- oneStepAhead(fit, tp = c(rows - last, rows - 1), type = "rolling", verbose = FALSE)
})[["user.self"]]
cat(seconds, -mean(scores(ahead, which = "logs", reverse = FALSE)), "\n")
