"""Figures. Each public function takes `ax` and returns it.

- `inclusion`: each term's probability and Bayes factor, by draw and by prior; the best models.
- `coefficients`: the posterior of each coefficient, and an ANOVA's cell means.
- `loadings`, `network`: the figures of a factor model, and of a network.
- `smooth`: a regression's curve.
- `comparison`: the Bayes factors of separately fitted models.
- `widths`: Bayes factors between models, against the width of a prior.
- `style`: the colours, axes, labels and legends that they share.
"""
