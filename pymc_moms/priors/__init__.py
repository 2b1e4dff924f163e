"""What a user declares: the distributions, and the model space behind them."""
