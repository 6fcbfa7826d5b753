"""Forecasts, scenarios, nowcasts and news.

`Fit.forecast` starts in `forecasts`, and passes through these files:

1. `levels` picks the state space form of the modelled series or of their levels. From the Kalman
   filter's last state, `joint_distribution` gives the mean and MSE matrix of all steps together.
2. `scenarios` conditions that on `given`, and `mixtures` averages it over any posterior draws.
   `plausibility` warns of a scenario that needs absurd shocks.
3. `marginals` gives each value's quantiles; `growth` gives those of growth rates and means.
4. `prediction` labels and plots the result.

`nowcasts` does the same for series of a lower frequency, and decomposes the news in newer data.
"""
