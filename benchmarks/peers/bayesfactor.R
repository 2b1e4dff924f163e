# Times BayesFactor on some models. Reads a JSON job, and writes each model's result and the CPU time.
suppressMessages(library(BayesFactor))
paths <- commandArgs(trailingOnly = TRUE)
job <- jsonlite::fromJSON(paths[1])
table <- read.csv(job$data, stringsAsFactors = TRUE)
for (name in job$subject) table[[name]] <- factor(table[[name]])

# The first call loads code.
invisible(lmBF(as.formula(job$formulas[1]), table, whichRandom = job$subject, method = "simple",
               iterations = 10, progress = FALSE))
set.seed(1)
started <- proc.time()
fits <- lapply(job$formulas, function(formula) {
  lmBF(as.formula(formula), table, whichRandom = job$subject, progress = FALSE)@bayesFactor
})
answer <- list(seconds = sum((proc.time() - started)[1:2]),
               log_bf = sapply(fits, `[[`, "bf"), error = sapply(fits, `[[`, "error"))
jsonlite::write_json(answer, paths[2], auto_unbox = TRUE, digits = NA)
