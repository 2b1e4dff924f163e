"""What a fit holds, and how it is read: its groups, its records and its Bayes factors."""
