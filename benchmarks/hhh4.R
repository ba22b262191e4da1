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
panel <- sts(counts, frequency = period, neighbourhood = adjacent | t(adjacent))
rows <- nrow(counts)

# With power-law weights on Chicago, the decay runs off to infinity and the refits do not converge. First-order
# weights are that limit, and far faster.
control <- list(
  end = list(f = addSeason2formula(~ -1 + ri(type = "iid") + I((t - rows / 2) / period), S = 3, period = period)),
  ar = list(f = addSeason2formula(~1, S = 1, period = period)),
  ne = list(f = addSeason2formula(~1, S = 1, period = period), weights = neighbourhood(panel), normalize = TRUE),
  family = "NegBin1",
  optimizer = list(stop = list(tol = 1e-4, niter = 100), regression = list(method = "nlminb", iter.max = 50)),
  subset = 2:(rows - last)
)
seconds <- system.time({
  fit <- hhh4(panel, control)
  fit$control$subset <- 2:rows
  ahead <- oneStepAhead(fit, tp = c(rows - last, rows - 1), type = "rolling", verbose = FALSE)
})[["user.self"]]
cat(seconds, -mean(scores(ahead, which = "logs", reverse = FALSE)), "\n")
