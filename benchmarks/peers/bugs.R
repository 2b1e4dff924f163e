# Times NIMBLE's reversible jump, or JAGS, on a logistic workload with optional random intercepts.
paths <- commandArgs(trailingOnly = TRUE)
job <- jsonlite::fromJSON(paths[1])
table <- read.csv(job$data)
groups <- intersect(c("subject", "item"), names(table))
X <- as.matrix(table[!names(table) %in% c("y", groups)])
known <- list(X = X, rows = nrow(X), terms = ncol(X))
start <- list(intercept = 0, slope = numeric(ncol(X)), used = rep(1, ncol(X)))

half_cauchy <- if (job$engine == "nimble") "T(dt(0, 0.16, 1), 0, )" else "dt(0, 0.16, 1) T(0, )"
lines <- c("intercept ~ dnorm(0, 0.16)",
           "for (k in 1:terms) { used[k] ~ dbern(0.5); slope[k] ~ dnorm(0, 1); beta[k] <- used[k] * slope[k] }")
predictor <- "intercept + inprod(X[r, 1:terms], beta[1:terms])"
for (group in groups) {
  levels <- max(table[[group]]) + 1
  known[[group]] <- table[[group]] + 1
  start[paste0(c("sd_", "u_"), group)] <- list(1, numeric(levels))
  lines <- c(lines, sprintf("sd_%s ~ %s", group, half_cauchy),
             sprintf("for (k in 1:%d) { u_%s[k] ~ dnorm(0, 1 / sd_%s^2) }", levels, group, group))
  predictor <- sprintf("%s + u_%s[%s[r]]", predictor, group, group)
}
lines <- c(lines, sprintf("for (r in 1:rows) { logit(chance[r]) <- %s; y[r] ~ dbern(chance[r]) }", predictor))
code <- paste(c("{", lines, "}"), collapse = "\n")

set.seed(1)
setup <- system.time(if (job$engine == "nimble") {
  library(nimble)
  nimbleOptions(verbose = FALSE, MCMCprogressBar = FALSE)
  graph <- nimbleModel(str2lang(code), constants = known, data = table["y"], inits = start)
  plan <- configureMCMC(graph, monitors = "used")
  configureRJ(plan, "slope", indicatorNodes = "used", control = list(mean = 0, scale = 0.5))
  sampler <- compileNimble(graph, buildMCMC(plan))[[2]]
  sampler$run(job$tune)
} else {
  sampler <- rjags::jags.model(textConnection(paste("model", code)), c(known, table["y"]), start, n.adapt = job$tune)
})
sampling <- system.time(draws <- if (job$engine == "nimble") {
  sampler$run(job$draws, reset = FALSE, resetMV = TRUE)
  as.matrix(sampler$mvSamples)
} else {
  as.matrix(rjags::coda.samples(sampler, "used", job$draws, progress.bar = "none"))
})
result <- list(setup = setup[["elapsed"]], seconds = sampling[["elapsed"]], included = unname(draws))
jsonlite::write_json(result, paths[2], auto_unbox = TRUE)
