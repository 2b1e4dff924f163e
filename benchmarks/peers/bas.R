# Times BAS on a linear workload. Reads a JSON job and writes one JSON result for each seed.
library(BAS)
paths <- commandArgs(trailingOnly = TRUE)
job <- jsonlite::fromJSON(paths[1])
table <- read.csv(job$data)
space <- 2^(ncol(table) - 1)

settings <- list(formula = y ~ ., data = table, prior = "JZS", modelprior = Bernoulli(job$inclusion))
if (is.numeric(job$g)) settings <- modifyList(settings, list(prior = "g-prior", alpha = job$g))
if (job$inclusion == 0.5) settings$modelprior <- uniform()
settings <- c(settings, if (job$iterations == 0) {
  list(method = "deterministic", n.models = space)
} else {
  # BAS's default burn-in would waste much of the run.
  list(method = "MCMC", MCMC.iterations = job$iterations, burnin.iterations = job$iterations %/% 20,
       n.models = min(space, job$iterations) + 1, renormalize = FALSE)
})

one_run <- function(seed) {
  set.seed(seed)
  started <- Sys.time()
  fit <- do.call(bas.lm, settings)
  seconds <- as.numeric(Sys.time() - started, units = "secs")
  list(seconds = seconds, pip = tail(if (job$iterations == 0) fit$probne0 else fit$probne0.MCMC, -1))
}
jsonlite::write_json(lapply(seq_len(job$seeds), one_run), paths[2], auto_unbox = TRUE, digits = NA)
