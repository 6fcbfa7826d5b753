"""Studies of many fits: backtests, Monte Carlo and comparisons."""
