"""What a model's graph shows: `affine` predictors, log-`concavity`, a `hierarchy` of effects."""
