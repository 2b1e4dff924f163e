"""Networks: `edges` declares what is selected, and `ordinal` and `gaussian` the likelihoods."""
