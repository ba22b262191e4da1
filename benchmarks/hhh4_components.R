# hhh4 with first-order and with power-law weights, on a data set of the surveillance package.
# Arguments: the data set's name, and a folder. Writes the data and each fit's estimates there, as CSV files.
suppressMessages(library(surveillance))
arguments <- commandArgs(trailingOnly = TRUE)
data(list = arguments[1])
panel <- get(arguments[1])
save <- function(table, name) write.csv(table, file.path(arguments[2], paste0(name, ".csv")))

adjacent <- neighbourhood(panel) == 1
distances <- nbOrder(adjacent, maxlag = 5)
neighbourhood(panel) <- distances
share <- population(panel)
by_node <- data.frame(population = share[1, ], log_population = log(share[1, ]), row.names = colnames(panel))
endemic <- addSeason2formula(~ 1 + t, period = 52)
covariates <- list(log_population = log(share))
if (arguments[1] == "measlesWeserEms") {
  by_node$log_susceptible <- log(1 - panel@map@data$vacc1.2004)
  covariates$log_susceptible <- matrix(by_node$log_susceptible, nrow(panel), ncol(panel), byrow = TRUE)
  endemic <- update(endemic, ~ . + log_susceptible)
}
save(observed(panel), "counts")
save(adjacent * 1, "borders")
save(by_node, "districts")

neighbours <- list(
  first_order = list(f = ~1, weights = adjacent),
  power_law = list(f = ~ 1 + log_population, weights = W_powerlaw(maxlag = 5))
)
for (name in names(neighbours)) {
  control <- list(end = list(f = endemic, offset = share), ar = list(f = ~1), ne = neighbours[[name]])
  fit <- hhh4(panel, c(control, list(family = "NegBin1", data = covariates)))
  parts <- meanHHH(fit$coefficients, terms(fit))
  totals <- c(endemic = sum(parts$endemic), own = sum(parts$epi.own), network = sum(parts$epi.neighbours))
  save(coef(fit, se = TRUE), paste0(name, "_coefficients"))
  save(data.frame(share = totals / sum(totals)), paste0(name, "_shares"))
}
