"""The model space: which sets of terms are allowed, and their prior. It knows no PyMC.

- `model_space` holds `ModelSpace`, which the rest of the package reads, and `BetaBinomial`.
- `sums` computes a space's normalizing constant and marginals without listing its models.
- `arguments` builds a space from a user's `inclusion`, `groups`, `requires` and the like.
- `design_matrix` standardizes a design, and restricts a space to the models of full rank.
- `impossible` warns of terms that no allowed model holds.
"""
