"""The exact posterior, by visiting every model.

The models are divided into `parts`, which `subsets` walks side by side. The `stack` holds their
fits, the `table` their Bayes factors, and a `reservoir` those that are stored.
"""
