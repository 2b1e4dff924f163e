# Rscript bgms.R JOB.json RESULT.json: one chain's edge indicators, and its processor time.
suppressMessages(library(bgms))
paths <- commandArgs(TRUE)
job <- jsonlite::fromJSON(paths[1])
spent <- system.time(
  fit <- bgm(read.csv(job$data), iter = job$draws, warmup = job$tune, update_method = job$method,
             chains = 1, cores = 1, seed = job$seed, display_progress = "none")
)
jsonlite::write_json(
  list(seconds = spent[["user.self"]] + spent[["sys.self"]], included = fit$raw_samples$indicator[[1]]),
  paths[2], auto_unbox = TRUE
)
