# Runs bridgesampling on the draws of several fits. Reads a JSON job, and writes each method's
# estimates, its count of density evaluations for one fit, and its time without them.
suppressMessages(library(bridgesampling))
paths <- commandArgs(trailingOnly = TRUE)
job <- jsonlite::fromJSON(paths[1])
table <- read.csv(job$data)
at <- split(seq_along(job$variables), job$variables)
y_sign <- 2 * table$y - 1

# The models of marginal_workloads.py, on PyMC's unconstrained scale and with its Jacobians.
normal <- function(x, sd = 1) sum(dnorm(x, 0, sd, log = TRUE))
logistic <- function(log_odds) sum(plogis(y_sign * log_odds, log.p = TRUE))
densities <- list(
  pima = function() {
    X <- as.matrix(table[c("npreg", "glu", "bmi", "ped")])
    function(p) normal(p, 10) + logistic(p[at$intercept] + X %*% p[at$beta])
  },
  turtles = function() function(p) {
    logit <- p[at$shrinkage_interval__]
    effects <- exp(-logit / 2) * p[at$clutch]
    score <- p[at$intercept] + p[at$beta] * table$x + effects[table$clutch]
    normal(p[c(at$intercept, at$beta)], sqrt(10)) + dlogis(logit, log = TRUE) +
      normal(p[at$clutch]) + sum(pnorm(y_sign * score, log.p = TRUE))
  },
  verbagg = function() {
    X <- as.matrix(table[setdiff(names(table), c("y", "subject", "item"))])
    function(p) {
      sd <- exp(p[c(at$subject_sd_log__, at$item_sd_log__)])
      effects <- sd[1] * p[at$subject][table$subject + 1] + sd[2] * p[at$item][table$item + 1]
      normal(p[at$intercept], 2.5) + normal(p[c(at$beta, at$subject, at$item)]) +
        sum(log(2 * sd * dcauchy(sd, 0, 2.5))) +
        logistic(p[at$intercept] + X %*% p[at$beta] + effects)
    }
  }
)
log_density <- densities[[job$workload]]()

# By unknown, draw, chain and fit.
draws <- array(readBin(job$draws, "double", prod(job$shape)), rev(job$shape))
unbounded <- setNames(rep(Inf, nrow(draws)), make.unique(job$variables))
chains <- lapply(seq_len(job$shape[1]), function(fit) {
  coda::mcmc.list(lapply(seq_len(job$shape[2]), function(chain) {
    coda::mcmc(`colnames<-`(t(draws[, , chain, fit]), names(unbounded)))
  }))
})

estimate <- function(fit, method, density) {
  set.seed(fit)
  bridge_sampler(chains[[fit]], density, data = NULL, lb = -unbounded, ub = unbounded,
                 method = method, silent = TRUE)$logml
}

measure <- function(method) {
  values <- numeric()
  count <- 0
  recording <- function(p, data) {
    count <<- count + 1
    values[count] <<- log_density(unname(p))
  }
  log_ml <- sapply(seq_along(chains), estimate, method, recording)
  evaluations <- count / length(chains)
  # The package's own time is that of a rerun of the first fit, on the recorded densities.
  seconds <- replicate(3, {
    count <<- 0
    seconds <- system.time(again <- estimate(1, method, function(p, data) values[count <<- count + 1]))
    stopifnot(identical(as.numeric(again), as.numeric(log_ml[1])))
    seconds[["elapsed"]]
  })
  list(log_ml = log_ml, evaluations = evaluations, seconds = median(seconds))
}

answer <- list(log_density = apply(draws[, , 1, 1], 2, log_density),
               methods = sapply(c("normal", "warp3"), measure, simplify = FALSE))
jsonlite::write_json(answer, paths[2], auto_unbox = TRUE, digits = NA, na = "null")
