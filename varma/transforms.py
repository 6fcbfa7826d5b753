"""Invertible maps from unconstrained numbers onto the parameters of a state space model.

Pass them to `varma.fit_state_space` as ``transforms={"variance": varma.transforms.positive}``.
"""

from varma.model.transforms import Transform, covariance, interval, invertible, positive, stationary

__all__ = ["Transform", "covariance", "interval", "invertible", "positive", "stationary"]
