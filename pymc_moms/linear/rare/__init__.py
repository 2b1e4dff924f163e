"""The linear model's estimator for Bayes factors of models that a chain seldom or never visits."""
