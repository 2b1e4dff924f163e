# BAS's answers on MASS's UScrime, as tests/linear/bas_uscrime.json holds them.
#   Rscript bas_estimators.R
suppressMessages({library(BAS); library(jsonlite)})
data <- MASS::UScrime
data[, -2] <- log(data[, -2])
answer <- function(prior) {
  fit <- eval(bquote(bas.lm(y ~ ., data = data, prior = .(prior), alpha = .(if (prior == "g-prior") 47),
                            modelprior = uniform(), method = "deterministic", n.models = 2^15)))
  fit$g <- if (prior == "g-prior") 47  # The median model is refitted with this.
  predicted <- function(estimator) as.vector(predict(fit, data[1:4, ], estimator = estimator)$fit)
  means <- coef(fit)$postmean
  list(pip = fit$probne0[-1], mean = means[-1], intercept = means[1] - sum(means[-1] * fit$mean.x),
       best_log_bf = max(fit$logmarg) - fit$logmarg[fit$size == 1],
       average = predicted("BMA"), median = predicted("MPM"), best = predicted("HPM"))
}
priors <- c("bic" = "BIC", "aic" = "AIC", "eb-local" = "EB-local", "47" = "g-prior", "jzs" = "JZS")
cat(toJSON(lapply(priors, answer), digits = I(9), auto_unbox = TRUE, pretty = TRUE), "\n")
