# Times JAGS on the model in a job, from the start of its adaptation to the last draw.
paths <- commandArgs(trailingOnly = TRUE)
job <- jsonlite::fromJSON(paths[1])
start <- c(job$start, .RNG.name = "base::Mersenne-Twister", .RNG.seed = job$seed)
sampler <- rjags::jags.model(textConnection(job$code), job$known, start, n.adapt = 0, quiet = TRUE)
seconds <- system.time({
  rjags::adapt(sampler, job$tune, end.adaptation = TRUE, progress.bar = "none")
  draws <- rjags::jags.samples(sampler, job$kept, job$draws, progress.bar = "none")
})[["elapsed"]]
draws <- lapply(draws, function(each) t(matrix(each, ncol = job$draws)))
jsonlite::write_json(list(seconds = seconds, draws = draws), paths[2], auto_unbox = TRUE, digits = NA)
