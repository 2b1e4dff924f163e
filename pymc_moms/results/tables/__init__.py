"""Results as pandas objects.

- `summary`: a row for each coefficient, with its inclusion or its estimates.
- `ratios`: what the exponential of a coefficient means.
- `models`: whole models, their sizes, and pairs of terms.
- `selection`: rules for choosing terms, from the median model to credible sets.
- `sensitivity`: inclusion under other priors.
- `networks`: a network by node, and the nodes' positions in a picture.
- `comparison`: the probabilities and Bayes factors of separately fitted models.
- `display`: how numbers are rounded, and how the summary prints.
"""
