"""A linear Gaussian state space model with known matrices."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ModelError, NotStationaryError
from varma._types import Array, Numbers, Seed
from varma.data.sample import as_sample
from varma.models.immutable import Facade
from varma.models.linalg import lower_root, symmetric
from varma.models.polynomials import ON_CIRCLE, filter_rows
from varma.models.statespace import filtering, innovations, passes, smoothing
from varma.models.statespace.labels import labels, shared_labels
from varma.models.statespace.system import Start, System, initial_state, matrix, variance, vector

Orthogonal = Literal["cholesky"]


class StateSpace(Facade[System]):
    """The model::

        y[t]   = obs_intercept   + design x[t]     + e[t],              e ~ N(0, obs_cov)
        x[t+1] = state_intercept + transition x[t] + selection n[t+1],  n ~ N(0, state_cov)

    Parameters
    ----------
    transition : (n, n) array
        How each state follows from the last.
    design : (m, n) array
        How the series load on the states.
    state_cov : (k, k) array
        It may be singular. For any covariance, a vector gives the diagonal.
    selection : (n, k) array
        The identity by default.
    obs_cov : (m, m) array
        Zero by default.
    init
        The distribution of the first state: ``"stationary"``, ``"diffuse"`` (exactly),
        ``"approximate_diffuse"`` (variance 1e6), a list of those for the states, or
        ``(mean, cov)``.
    state_intercept, obs_intercept
        Zero by default.
    state_names, shock_names
        Labels for results.

    Examples
    --------
    >>> level = varma.StateSpace(1, 1, 1469.1, obs_cov=15099, init="approximate_diffuse")
    >>> round(level.loglik(varma.datasets.nile(), burn=1), 4)
    -632.5377
    """

    transition: Array
    design: Array
    state_cov: Array
    selection: Array
    obs_cov: Array
    state_intercept: Array
    obs_intercept: Array
    initial_mean: Array
    state_names: tuple[Hashable, ...]
    shock_names: tuple[Hashable, ...]

    def __init__(
        self,
        transition: Any,
        design: Any,
        state_cov: Any,
        selection: Any = None,
        obs_cov: Any = None,
        init: Start | Sequence[Start | Numbers] = "stationary",
        *,
        state_intercept: Any = None,
        obs_intercept: Any = None,
        state_names: Sequence[Hashable] | None = None,
        shock_names: Sequence[Hashable] | None = None,
    ) -> None:
        n = len(matrix("transition", transition, None, None))
        check.few_states(n)
        transition = matrix("transition", transition, n, n)
        design = matrix("design", design, None, n)
        selection = np.eye(n) if selection is None else matrix("selection", selection, n, None)
        m, k = len(design), selection.shape[1]
        state_cov = variance("state_cov", state_cov, k)
        obs_cov = np.zeros((m, m)) if obs_cov is None else variance("obs_cov", obs_cov, m)
        intercept = vector("state_intercept", state_intercept, n)
        noise = symmetric(selection @ state_cov @ selection.T)
        system = System(
            transition,
            design,
            noise,
            obs_cov,
            intercept,
            vector("obs_intercept", obs_intercept, m),
            *initial_state(init, transition, noise, intercept),
        )
        self._set(
            transition=transition,
            design=design,
            state_cov=state_cov,
            selection=selection,
            obs_cov=obs_cov,
            state_intercept=intercept,
            obs_intercept=system.obs_intercept,
            initial_mean=system.initial_mean,
            state_names=labels("state_names", state_names, n, "x"),
            shock_names=labels("shock_names", shock_names, k, "shock"),
            _inner=system,
        )

    @classmethod
    def from_abcd(
        cls,
        A: Any,
        B: Any,
        C: Any,
        D: Any,
        shock_cov: Any = None,
        *,
        state_names: Sequence[Hashable] | None = None,
        series_names: Sequence[Hashable] | None = None,
        shock_names: Sequence[Hashable] | None = None,
    ) -> "StateSpace":
        """A solved model in the form ``x[t] = A x[t-1] + B e[t]``, ``y[t] = C x[t-1] + D e[t]``.

        In Dynare's terms, A and B are the states' rows of ``ghx`` and ``ghu``, and C and D those of
        the observed variables.

        Parameters
        ----------
        A, B, C, D
            ``(n, n)``, ``(n, k)``, ``(m, n)`` and ``(m, k)``. The model must be stationary.
        shock_cov
            The covariance of e, or its diagonal; the identity by default.
        state_names, series_names, shock_names
            Labels for x, y and e. By default those of any DataFrames, which must agree.

        Returns
        -------
        StateSpace
            Its states are x and then y. A series that has a state's name gets " (observed)" added.

        Examples
        --------
        >>> varma.StateSpace.from_abcd(0.5, 1, 0.5, 2).irf(2).ravel()
        array([2.  , 0.5 , 0.25])
        """
        state_names = shared_labels("states", state_names, [A, B], [A, C])
        series_names = shared_labels("series", series_names, [C, D], [])
        shock_names = shared_labels("shocks", shock_names, [shock_cov], [B, D, shock_cov])
        n = len(matrix("A", A, None, None))
        A, B, C = matrix("A", A, n, n), matrix("B", B, n, None), matrix("C", C, None, n)
        m, k = len(C), B.shape[1]
        if (radius := abs(np.linalg.eigvals(A)).max()) >= 1 - ON_CIRCLE:
            raise NotStationaryError(
                f"A has an eigenvalue of modulus {radius:.10g}, but the model must be stationary. "
                "Write it in differences, or in deviations from its trend."
            )
        states = labels("state_names", state_names, n, "x")
        series = labels("series_names", series_names, m, "y")
        return cls(
            np.pad(np.vstack([A, C]), ((0, 0), (0, m))),
            np.eye(m, n + m, n),
            np.eye(k) if shock_cov is None else variance("shock_cov", shock_cov, k),
            np.vstack([B, matrix("D", D, m, k)]),
            state_names=[
                *states,
                *(f"{one} (observed)" if one in states else one for one in series),
            ],
            shock_names=shock_names,
        )

    def fundamentalness(self) -> pd.Series:
        """For each shock, the share of its variance that the present and past series reveal.

        That is the R-squared of the shock on an endless past. Only where it is 1 can a VAR or an
        invertible VARMA recover the shock. With as many shocks as series, all are 1 just when the
        check of Fernández-Villaverde, Rubio-Ramírez, Sargent and Watson (2007) passes.

        Returns
        -------
        Series
            By `shock_names`; NaN for a shock that has no variance.

        Examples
        --------
        >>> varma.StateSpace.from_abcd(0, 1, 2, 1).fundamentalness().round(6).tolist()
        [0.25]
        """
        root, k = lower_root(self.state_cov), len(self.state_cov)
        known = root @ innovations.revealed(abcd(self).standardised()[0])[:k, :k] @ root.T
        variances = np.diagonal(self.state_cov)
        shares = np.diagonal(known) / np.where(variances > 0, variances, np.nan)
        return pd.Series(shares.clip(0, 1), list(self.shock_names), name="fundamentalness")

    def __repr__(self) -> str:
        m, n = self.design.shape
        return f"<varma.StateSpace: {m} series, {n} states, {len(self.state_cov)} shocks>"

    @property
    def initial_cov(self) -> Array:
        """The covariance of the first state; infinite on the diagonal where that is diffuse."""
        return self._inner.initial_cov + np.diag(np.where(self._inner.diffuse, np.inf, 0.0))

    def loglik(self, y: Any, burn: int = 0) -> float:
        """The Gaussian log-likelihood.

        With d diffuse states of variance kappa, it is the limit of ``loglik + d log(kappa) / 2``.

        Parameters
        ----------
        y
            The data, ``(time, series)``. NaN is a missing value.
        burn
            How many first observations are filtered, but left out of the sum.

        Returns
        -------
        float

        Examples
        --------
        >>> model = varma.StateSpace(0.5, 1, 1, obs_cov=1)
        >>> round(model.loglik([1.0, 2.0]), 3)
        -3.543
        """
        values = self._values(y)
        return passes.loglik(self._inner, values, checked_burn(burn, len(values)))

    def filter(self, y: Any) -> filtering.Filtered:
        """Run the Kalman filter.

        Parameters
        ----------
        y
            The data, ``(time, series)``. NaN is a missing value.

        Returns
        -------
        Filtered
            Predicted and filtered states, prediction errors and the likelihood's terms.

        Examples
        --------
        >>> model = varma.StateSpace(0.5, 1, 1, obs_cov=1)
        >>> model.filter([1.0, 2.0]).predictions.ravel().round(2)
        array([0.  , 0.29])
        """
        return filtering.filtered(self._inner, self._values(y))

    def smooth(self, y: Any) -> filtering.Smoothed:
        """Run the Kalman filter and smoother.

        Parameters
        ----------
        y
            The data, ``(time, series)``. NaN is a missing value.

        Returns
        -------
        Smoothed
            All that `filter` gives, and the states given the whole sample.

        Examples
        --------
        >>> model = varma.StateSpace(0.5, 1, 1, obs_cov=1)
        >>> model.smooth([1.0, 2.0]).smoothed_state.ravel().round(2)
        array([0.8, 1.2])
        """
        return filtering.smoothed(self._inner, self._values(y))

    def simulate_smoothed(self, y: Any, rng: Seed = None, paths: int | None = None) -> Array:
        """Draw the states from their distribution given the data.

        Parameters
        ----------
        y
            The data, ``(time, series)``. NaN is a missing value.
        rng
            A seed or a ``numpy.random.Generator``.
        paths
            How many independent draws, along a first axis. By default one, without that axis.

        Returns
        -------
        (time, states) or (paths, time, states) array

        Examples
        --------
        >>> model = varma.StateSpace(0.5, 1, 1, obs_cov=1)
        >>> model.simulate_smoothed([1.0, 2.0], rng=0, paths=10).shape
        (10, 2, 1)
        """
        count = 1 if paths is None else check.count("paths", paths, 1)
        draws = smoothing.draw_smoothed(self._inner, self._values(y), count, check.generator(rng))
        return draws[0] if paths is None else draws

    def simulate(self, n: int, rng: Seed = None, paths: int | None = None) -> Array:
        """Draw a sample.

        Parameters
        ----------
        n
            The number of observations.
        rng
            A seed or a ``numpy.random.Generator``.
        paths
            How many independent draws, along a first axis. By default one, without that axis.

        Returns
        -------
        (n, m) or (paths, n, m) array

        Examples
        --------
        >>> model = varma.StateSpace(0.5, 1, 1, obs_cov=1)
        >>> model.simulate(50, rng=0).shape
        (50, 1)
        """
        return self.simulate_with_states(n, rng, paths)[0]

    def simulate_with_states(
        self, n: int, rng: Seed = None, paths: int | None = None
    ) -> tuple[Array, Array]:
        """Draw a sample, with the states behind it.

        Parameters
        ----------
        n, rng, paths
            As for `simulate`.

        Returns
        -------
        y, states : arrays

        Examples
        --------
        >>> model = varma.StateSpace(0.5, 1, 1, obs_cov=1)
        >>> y, states = model.simulate_with_states(50, rng=0)
        """
        if self._inner.diffuse.any():
            raise ModelError("A diffuse state cannot be drawn. Pass init=(mean, cov) to simulate.")
        count = 1 if paths is None else check.count("paths", paths, 1)
        means = np.broadcast_to(self.initial_mean, (count, len(self.initial_mean)))
        y, states = smoothing.simulate(
            self._inner, means, check.count("n", n), check.generator(rng)
        )
        return (y[0], states[0]) if paths is None else (y, states)

    def forecast(self, y: Any, steps: int) -> tuple[Array, Array]:
        """Forecast the periods after the data.

        Parameters
        ----------
        y
            The data, ``(time, series)``. NaN is a missing value.
        steps
            How many periods.

        Returns
        -------
        mean : (steps, m) array
        cov : (steps, m, m) array
            The covariances of the errors.

        Examples
        --------
        >>> model = varma.StateSpace(0.5, 1, 1, obs_cov=1)
        >>> model.forecast([1.0, 2.0], 2)[0].ravel().round(2)
        array([0.6, 0.3])
        """
        steps = check.count("steps", steps, 1)
        return passes.forecast(passes.after(self._inner, self._values(y)), steps)

    @check.flags
    def irf(
        self, steps: int, shocks: Orthogonal | Numbers | None = None, *, states: bool = False
    ) -> Array:
        """The impulse responses.

        Parameters
        ----------
        steps
            The last step. Step 0 is the impact.
        shocks
            None for a unit change in each shock, ``"cholesky"`` for orthogonal shocks of one
            standard deviation, or a matrix with a row for each shock.
        states
            Give the responses of the states, and not of the series.

        Returns
        -------
        array
            ``[step, variable, shock]``.

        Examples
        --------
        >>> model = varma.StateSpace(0.5, 1, 1, obs_cov=1)
        >>> model.irf(2).ravel()
        array([1.  , 0.5 , 0.25])
        """
        steps = check.count("steps", steps)
        n, k = self.selection.shape
        check.affordable(f"steps={steps}", 2 * steps * n * k, "Ask for fewer steps.")
        if isinstance(shocks, str):
            check.choice("shocks", shocks, get_args(Orthogonal))
            shocks = lower_root(self.state_cov)
        impact = self.selection @ (
            np.eye(k) if shocks is None else matrix("shocks", shocks, k, None)
        )
        inputs = np.zeros((impact.shape[1], steps + 1, n))
        inputs[:, 0] = impact.T
        paths = filter_rows(self.transition[None], np.zeros((0, n, n)), inputs).transpose(1, 2, 0)
        return paths if states else self.design @ paths

    def _values(self, y: Any) -> Array:
        return as_sample(y, series=len(self.design)).values


def abcd(model: StateSpace) -> innovations.Abcd:
    """Its shocks are first the states', and then the measurement errors."""
    noise, errors = model.selection @ lower_root(model.state_cov), lower_root(model.obs_cov)
    return innovations.Abcd(
        model.transition,
        np.pad(noise, ((0, 0), (0, len(errors)))),
        model.design @ model.transition,
        np.hstack([model.design @ noise, errors]),
    )


def checked_burn(burn: int, rows: int) -> int:
    """The number of first rows that a likelihood leaves out."""
    if check.count("burn", burn) >= rows:
        raise ArgumentError(f"burn is {burn}, but y has only {rows} observations. Lower it.")
    return int(burn)
