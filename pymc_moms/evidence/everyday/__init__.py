"""The exact Bayes factors of the tests in `stats`, from the statistics in a fit's record.

They are here, below the results, so that `sensitivity` can compute them again for other priors.

effects.py      The likelihood and prior of a standardized mean, a correlation and a proportion.
hypotheses.py   The regions that a test compares, and their Bayes factors.
tables.py       The Bayes factors of a contingency table.
margins.py      The sum over all tables with given margins.
"""
