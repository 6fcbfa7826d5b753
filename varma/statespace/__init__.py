"""Linear Gaussian state space models: the Kalman filter, smoother and innovations form."""
