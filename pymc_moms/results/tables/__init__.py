"""Results as pandas objects.

- `summary`: a row for each coefficient, with its inclusion or its estimates.
- `models`: whole models, their sizes, and pairs of terms.
- `selection`: rules for choosing terms, from the median model to credible sets.
- `sensitivity`: inclusion under other priors.
- `networks`: a network by node. `network_layout` places the nodes.
- `display`: how numbers are rounded, and how the summary prints.
"""
