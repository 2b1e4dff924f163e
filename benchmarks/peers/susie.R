# susieR's 95% credible sets, at its defaults.
#   Rscript susie.R CSV...      each without a header, and with the response last
# Prints one JSON line a file: its sets, as positions from 0.
suppressMessages({library(susieR); library(jsonlite)})
for (file in commandArgs(TRUE)) {
  data <- as.matrix(read.csv(file, header = FALSE))
  fit <- suppressWarnings(susie(data[, -ncol(data)], data[, ncol(data)]))
  cat(toJSON(lapply(unname(fit$sets$cs), function(set) set - 1)), "\n")
}
