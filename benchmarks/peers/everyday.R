# Times BayesFactor's four tests on the data of everyday.py. Writes each one's result and CPU time.
suppressMessages(library(BayesFactor))
paths <- commandArgs(trailingOnly = TRUE)
job <- jsonlite::fromJSON(paths[1])
n <- job$n
x <- sin(1:n) + 2 / sqrt(n)
y <- cos(1.3 * (1:n)) + 2 * sin(1:n) / sqrt(n)
more <- round(sqrt(n))
tests <- list(
  ttest = function() ttestBF(x, y),
  correlation = function() correlationBF(x, y),
  proportion = function() proportionBF(n / 2 + more, n, 0.5),
  contingency = function() contingencyTableBF(n / 4 + more * diag(2), "jointMulti")
)

answer <- lapply(tests, function(test) {
  log_bf <- test()@bayesFactor$bf  # The first call loads code.
  seconds <- sum(system.time(for (i in seq_len(job$repeats)) test())[1:2])
  list(ms = 1000 * seconds / job$repeats, log_bf = log_bf)
})
jsonlite::write_json(answer, paths[2], auto_unbox = TRUE, digits = NA, na = "null")
