"""Studies of many fits: `backtest`, `monte_carlo`, and the `comparison` of likelihoods."""
