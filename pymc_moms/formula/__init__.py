"""From an R-style formula and a table to a design matrix. The files, in the order of the work:

- `syntax` parses the text into a tree.
- `terms` expands the tree into terms, and holds the heredity rule. `left_side` reads the response.
- `variables` evaluates the variables of the terms, with the `functions` allowed.
- `model_frame` takes those steps on a user's table, and checks the table.
- `coding` turns fixed and random terms into columns, with a factor's `contrasts`.
- `smooths` reads ``s(x)``, and makes its penalized basis.
- `design` is the entry point. It does all the above, and does it again for new rows.

`saved` stores a design in a fit and reads it back, and `format_1` translates an older one.
`factorial` arranges the terms for an ANOVA.
`survival` reads ``Surv()`` and ``strata()``, and `case_weights` the weights that count rows.
`gaps` fills in missing predictors, for a model that then imputes them.
"""
