"""Forecasts, scenarios, nowcasts and news."""
