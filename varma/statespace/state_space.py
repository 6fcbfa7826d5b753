"""`StateSpace`: a linear Gaussian state space model with known matrices, and its checks."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentError, ModelError, NotStationaryError
from varma._immutable import Facade, inner
from varma._labels import matching_order, shared_labels
from varma._linalg import lower_root, nonzero_sds, symmetric
from varma._polynomials import filter_rows
from varma._types import Array, Numbers, Seed, TableLike
from varma.data import dates
from varma.data.sample import as_frame, as_sample
from varma.statespace import innovations, kalman, smoothing
from varma.statespace.arguments import (
    AXES,
    as_intercept,
    as_labels,
    as_matrix,
    as_variance,
    checked_start,
    oriented,
    require_one_length,
)
from varma.statespace.system import DATED_FIELDS, Start, System

Orthogonal = Literal["cholesky"]


class StateSpace(Facade[System]):
    """A linear Gaussian state space model of m series y, n states x and k shocks v::

        y[t]   = obs_intercept   + design x[t]     + e[t],              e ~ N(0, obs_cov)
        x[t+1] = state_intercept + transition x[t] + selection v[t+1],  v ~ N(0, state_cov)

    Any matrix or intercept may vary over time, by a first axis with an entry for each date. Entry t
    of the first equation's gives ``y[t]``, and entry t of the second's leads from ``x[t]`` to
    ``x[t+1]``, as in statsmodels. Data must then have as many rows, and for a forecast the matrices
    must run on into the future. A stationary start is that of the first date's matrices.

    Parameters
    ----------
    transition : (n, n) array
        The coefficients of the state equation.
    design : (m, n) array
        The loadings of the series on the states.
    state_cov : (k, k) array
        The covariance of the shocks, which may be singular. A vector gives a diagonal matrix.
    selection : (n, k) array
        The loadings of the states on the shocks; the identity by default.
    obs_cov : (m, m) array
        The covariance of the measurement errors, or its diagonal; zero by default.
    init
        The distribution of the first state: ``"stationary"``, ``"diffuse"`` (exactly),
        ``"approximate_diffuse"`` (variance 1e6), a list of those for the states, or
        ``(mean, cov)``.
    state_intercept, obs_intercept
        The constants of the two equations; zero by default.
    state_names, shock_names
        The labels of the states and the shocks in results. Labelled matrices must list states,
        shocks and series in one order. If they name the series, data are matched by those names.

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
    initial_mean: Array  # (n,): the mean of the first state
    state_names: tuple[Hashable, ...]
    shock_names: tuple[Hashable, ...]
    _series: tuple[Hashable, ...] = ()  # the names of the series, if any were given
    _dates: pd.Index | None = None  # those of a labelled intercept that varies over time

    def __init__(
        self,
        transition: Numbers,
        design: Numbers,
        state_cov: Numbers,
        selection: Numbers | None = None,
        obs_cov: Numbers | None = None,
        init: Start | Sequence[Start | Numbers] = "stationary",
        *,
        state_intercept: Numbers | None = None,
        obs_intercept: Numbers | None = None,
        state_names: Sequence[Hashable] | None = None,
        shock_names: Sequence[Hashable] | None = None,
    ) -> None:
        n = as_matrix("transition", transition, None, None, dated=True).shape[-2]
        check.require_few_states(n)
        design, selection = oriented(design, n), oriented(selection, n, by_rows=True)
        m = as_matrix("design", design, None, n, dated=True).shape[-2]
        intercepts = (
            as_intercept("state_intercept", state_intercept, n),
            as_intercept("obs_intercept", obs_intercept, m),
        )
        (intercept, of_states, state_dates), (obs_intercept, of_series, obs_dates) = intercepts
        square = [transition, state_cov if selection is None else None]
        square += init if isinstance(init, list | tuple) else []
        shared_labels("states", state_names, [*square, selection, of_states], [*square, design])
        shared_labels("shocks", shock_names, [state_cov], [selection, state_cov])
        series = shared_labels("series", None, [design, obs_cov, of_series], [obs_cov])
        transition = as_matrix("transition", transition, n, n, dated=True)
        design = as_matrix("design", design, m, n, dated=True)
        selection = as_matrix(
            "selection", np.eye(n) if selection is None else selection, n, None, dated=True
        )
        k = selection.shape[-1]
        state_cov = as_variance("state_cov", state_cov, k, dated=True)
        obs_cov = (
            np.zeros((m, m)) if obs_cov is None else as_variance("obs_cov", obs_cov, m, dated=True)
        )
        arrays = transition, design, state_cov, selection, obs_cov, intercept, obs_intercept
        require_one_length(dict(zip(AXES, arrays, strict=True)))
        noise = symmetric(selection @ state_cov @ selection.swapaxes(-1, -2))
        matrices = transition, design, noise, obs_cov, intercept, obs_intercept
        first = [
            values[0] if values.ndim > axes else values
            for values, axes in zip(matrices, DATED_FIELDS.values(), strict=True)
        ]
        system = System(*matrices, *checked_start(init, first[0], first[2], first[4]))
        self._set(
            transition=transition,
            design=design,
            state_cov=state_cov,
            selection=selection,
            obs_cov=obs_cov,
            state_intercept=intercept,
            obs_intercept=obs_intercept,
            initial_mean=system.initial_mean,
            state_names=as_labels("state_names", state_names, n, "x"),
            shock_names=as_labels("shock_names", shock_names, k, "shock"),
            _series=tuple(series) if series and len(set(series)) == m else (),
            _dates=state_dates if obs_dates is None else obs_dates,
            _inner=system,
        )

    @classmethod
    def from_abcd(
        cls,
        A: Numbers,
        B: Numbers,
        C: Numbers,
        D: Numbers,
        shock_cov: Numbers | None = None,
        *,
        state_names: Sequence[Hashable] | None = None,
        series_names: Sequence[Hashable] | None = None,
        shock_names: Sequence[Hashable] | None = None,
    ) -> "StateSpace":
        """Make the model ``x[t] = A x[t-1] + B e[t]``, ``y[t] = C x[t-1] + D e[t]``.

        This is the form of a solved DSGE model. In Dynare's terms, A and B are the states' rows of
        ``ghx`` and ``ghu``, and C and D are the observed variables' rows.

        Parameters
        ----------
        A, B, C, D
            ``(n, n)``, ``(n, k)``, ``(m, n)`` and ``(m, k)``. The series must be stationary, but A
            may have unit or explosive roots that no series loads on, or that no shock reaches.
        shock_cov
            The covariance of e, or its diagonal; the identity by default.
        state_names, series_names, shock_names
            Labels for x, y and e. By default those of any DataFrames, which must agree.

        Returns
        -------
        StateSpace
            Its states are x and then y. A series that has a state's name gets " (observed)" added.
            If A is not stable, x loses one state for each such root, and any state that no shock
            reaches. A state that shared a dropped trend is now its deviation from that trend, and
            gets " (detrended)" added.

        Examples
        --------
        >>> varma.StateSpace.from_abcd(0.5, 1, 0.5, 2).irf(2).ravel()
        array([2.  , 0.5 , 0.25])
        """
        n = len(as_matrix("A", A, None, None))
        B, C = oriented(B, n, by_rows=True), oriented(C, n)
        D = oriented(D, len(as_matrix("C", C, None, n)), by_rows=True)
        state_names = shared_labels("states", state_names, [A, B], [A, C])
        series_names = shared_labels("series", series_names, [C, D], [])
        shock_names = shared_labels("shocks", shock_names, [shock_cov], [B, D, shock_cov])
        A, B, C = as_matrix("A", A, n, n), as_matrix("B", B, n, None), as_matrix("C", C, None, n)
        m, k = len(C), B.shape[1]
        D = as_matrix("D", D, m, k)
        shock_cov = np.eye(k) if shock_cov is None else as_variance("shock_cov", shock_cov, k)
        states = as_labels("state_names", state_names, n, "x")
        series = as_labels("series_names", series_names, m, "y")
        if not innovations.Abcd(A, B, C, D).is_stable:
            sds = nonzero_sds(shock_cov)
            (A, B, C, _), kept, is_detrended = innovations.Abcd(A, B * sds, C, D * sds).stationary()
            B, n = B / sds, len(kept)
            states = tuple(
                f"{states[i]} (detrended)" if is_changed else states[i]
                for i, is_changed in zip(kept, is_detrended, strict=True)
            )
        observed = [f"{name} (observed)" if name in states else name for name in series]
        model = cls(
            np.pad(np.vstack([A, C]), ((0, 0), (0, m))),
            np.eye(m, n + m, n),
            shock_cov,
            np.vstack([B, D]),
            state_names=[*states, *observed],
            shock_names=shock_names,
        )
        return model if series_names is None else with_series_names(model, series)

    @property
    def initial_cov(self) -> Array:
        """The covariance of the first state; infinite on the diagonal where that is diffuse."""
        return self._inner.initial_cov + np.diag(np.where(self._inner.diffuse, np.inf, 0.0))

    def loglik(self, y: TableLike, burn: int = 0) -> float:
        """Return the Gaussian log-likelihood of the data.

        With d diffuse states of variance kappa, it is the limit of ``loglik + d log(kappa) / 2``.

        Parameters
        ----------
        y
            The data, ``(time, series)``. NaN is a missing value.
        burn
            The number of initial observations that are filtered, but left out of the sum.

        Returns
        -------
        float

        Examples
        --------
        >>> model = varma.StateSpace(0.5, 1, 1, obs_cov=1)
        >>> round(model.loglik([1.0, 2.0]), 3)
        -3.543
        """
        values = self._checked_data(y)
        return kalman.loglik(self._inner, values, checked_burn(burn, len(values)))

    def filter(self, y: TableLike) -> smoothing.Filtered:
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
        return smoothing.filtered(self._inner, self._checked_data(y))

    def smooth(self, y: TableLike) -> smoothing.Smoothed:
        """Run the Kalman filter and smoother.

        Parameters
        ----------
        y
            The data, ``(time, series)``. NaN is a missing value.

        Returns
        -------
        Smoothed
            The results of `filter`, and the states' moments given the whole sample.

        Examples
        --------
        >>> model = varma.StateSpace(0.5, 1, 1, obs_cov=1)
        >>> model.smooth([1.0, 2.0]).smoothed_state.ravel().round(2)
        array([0.8, 1.2])
        """
        return smoothing.smoothed(self._inner, self._checked_data(y))

    def simulate_smoothed(self, y: TableLike, rng: Seed = None, paths: int | None = None) -> Array:
        """Draw the states from their distribution given the data.

        Parameters
        ----------
        y
            The data, ``(time, series)``. NaN is a missing value.
        rng, paths
            The seed and the number of draws, as for `simulate`.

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
        values = self._checked_data(y)
        draws = smoothing.draw_smoothed(self._inner, values, count, check.generator(rng))
        return draws[0] if paths is None else draws

    def simulate(self, n: int, rng: Seed = None, paths: int | None = None) -> Array:
        """Simulate a sample of the series.

        Parameters
        ----------
        n
            The number of observations.
        rng
            A seed or a ``numpy.random.Generator``.
        paths
            The number of independent draws, along a first axis. By default one, without that axis.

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
        """Simulate a sample of the series, and return it with the states that generated it.

        Parameters
        ----------
        n, rng, paths
            The number of observations, the seed and the number of draws, as for `simulate`.

        Returns
        -------
        y, states : arrays

        Examples
        --------
        >>> model = varma.StateSpace(0.5, 1, 1, obs_cov=1)
        >>> y, states = model.simulate_with_states(50, rng=0)
        """
        if self._inner.diffuse.any():
            raise ModelError(
                "A diffuse state cannot be drawn. Make the StateSpace with init=(mean, cov)."
            )
        count = 1 if paths is None else check.count("paths", paths, 1)
        means = np.broadcast_to(self.initial_mean, (count, len(self.initial_mean)))
        rows = check.count("n", n)
        require_dates(self, rows, f"n is {rows}", "Simulate that many dates.", may_run_on=True)
        y, states = smoothing.simulate(self._inner, means, rows, check.generator(rng))
        return (y[0], states[0]) if paths is None else (y, states)

    def forecast(self, y: TableLike, steps: int) -> tuple[Array, Array]:
        """Forecast the periods after the data.

        Parameters
        ----------
        y
            The data, ``(time, series)``. NaN is a missing value.
        steps
            The number of periods to forecast. Matrices that vary over time must cover them too.

        Returns
        -------
        mean : (steps, m) array
        cov : (steps, m, m) array
            The covariances of the forecast errors.

        Examples
        --------
        >>> model = varma.StateSpace(0.5, 1, 1, obs_cov=1)
        >>> model.forecast([1.0, 2.0], 2)[0].ravel().round(2)
        array([0.6, 0.3])
        """
        steps = check.count("steps", steps, 1)
        values = self._checked_data(y, steps)
        return kalman.forecast(kalman.system_after(self._inner, values), steps)

    @check.flags
    def irf(
        self, steps: int, shocks: Orthogonal | Numbers | None = None, *, states: bool = False
    ) -> Array:
        """Return the impulse responses.

        Parameters
        ----------
        steps
            The last step. Step 0 is the impact.
        shocks
            None for a unit change in each shock, ``"cholesky"`` for orthogonal shocks of one
            standard deviation, or a matrix whose columns are impulses to the k shocks.
        states
            Whether to return the responses of the states instead of the series.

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
        _require_constant(
            self,
            "Impulse responses need",
            "transition design selection" + " state_cov" * isinstance(shocks, str),
        )
        n, k = self.selection.shape
        check.affordable(f"steps={steps}", 2 * steps * n * k, "Ask for fewer steps.")
        if isinstance(shocks, str):
            check.choice("shocks", shocks, get_args(Orthogonal))
            shocks = lower_root(self.state_cov)
        elif isinstance(shocks, pd.DataFrame | pd.Series):
            shocks = shocks.iloc[matching_order("shocks", list(shocks.index), self.shock_names)]
        shocks = np.eye(k) if shocks is None else as_matrix("shocks", shocks, k, None)
        impact = self.selection @ shocks
        inputs = np.zeros((impact.shape[1], steps + 1, n))
        inputs[:, 0] = impact.T
        paths = filter_rows(self.transition[None], np.zeros((0, n, n)), inputs).transpose(1, 2, 0)
        return paths if states else self.design @ paths

    def fundamentalness(self) -> pd.Series:
        """Return the share of each shock's variance that the present and past series reveal.

        That is the R-squared of the shock on the infinite past. Only where it is 1 can a VAR or an
        invertible VARMA recover the shock. With as many shocks as series, all are 1 exactly if
        the condition of Fernández-Villaverde, Rubio-Ramírez, Sargent and Watson (2007) holds.

        Returns
        -------
        Series
            Indexed by `shock_names`; NaN for a shock that has no variance.

        Examples
        --------
        >>> varma.StateSpace.from_abcd(0, 1, 2, 1).fundamentalness().round(6).tolist()
        [0.25]
        """
        revealed = innovations.revealed_shock_cov(abcd(self).standardised()[0])
        root, k = lower_root(self.state_cov), len(self.state_cov)
        explained = root @ revealed[:k, :k] @ root.T
        variances = np.diagonal(self.state_cov)
        shares = np.diagonal(explained) / np.where(variances > 0, variances, np.nan)
        return pd.Series(shares.clip(0, 1), list(self.shock_names), name="fundamentalness")

    def __repr__(self) -> str:
        (m, n), dated = self._inner.shape, _dated(self)
        dates = f", {len(next(iter(dated.values())))} dates" if dated else ""
        return f"<varma.StateSpace: {m} series, {n} states, {len(self.shock_names)} shocks{dates}>"

    def _checked_data(self, y: TableLike, steps: int = 0) -> Array:
        """Check the user's data, which `steps` forecasts follow, and return them as (T, m)."""
        sample = as_sample(in_model_order(self, y), series=self._inner.shape[0])
        require_same_dates(self, sample.index)
        rows, remedy = len(sample.index), "Cut it to the dates of y, or pad y with NaN."
        if steps:
            remedy = "Add its values at the future dates."
        cause = f"y has {rows} rows" + f" and steps is {steps}" * bool(steps)
        require_dates(self, rows + steps, cause, remedy, may_run_on=bool(steps))
        return sample.values


def _dated(model: StateSpace) -> dict[str, Array]:
    """Return the matrices and intercepts that vary over time, by name."""
    return {
        name: values for name, axes in AXES.items() if (values := getattr(model, name)).ndim > axes
    }


def require_dates(
    model: StateSpace, rows: int, cause: str, remedy: str, may_run_on: bool = False
) -> None:
    """Raise an error unless all that varies over time has `rows` dates, or if it may, more."""
    for name, values in _dated(model).items():
        if len(values) < rows or (len(values) > rows and not may_run_on):
            raise ModelError(
                f"{name} has the shape {values.shape}, with the dates first, but must be "
                f"{(rows, *values.shape[1:])}, since {cause}. {remedy}"
            )


def require_same_dates(model: StateSpace, index: pd.Index) -> None:
    """Raise an error if the data and a labelled, time-varying intercept begin at other dates."""
    own = model._dates  # noqa: SLF001
    if own is not None and not dates.is_positional(index):
        rows = min(len(own), len(index))
        if (dates.positions(own[:rows], index[:rows]) != np.arange(rows)).any():
            raise ModelError(
                f"An intercept is dated {dates.span(own)}, but y {dates.span(index)}. Give it the "
                "dates of y."
            )


def _require_constant(model: StateSpace, subject: str, names: str) -> None:
    """Raise an error that starts with `subject` if any of these matrices varies over time."""
    if varying := [name for name in _dated(model) if name in names.split()]:
        raise ModelError(
            f"{subject} constant matrices, but {check.listing(varying)} can vary over time. Make a "
            f"StateSpace of one date's, such as model.{varying[0]}[-1]."
        )


def in_order(y: Any, names: Sequence[Hashable]) -> Any:
    """Return the data with their columns in the order of `names`, if both have labels."""
    if not names or (frame := as_frame(y)) is None or frame.shape[1] != len(names):
        return y
    return frame.iloc[:, matching_order("y", list(frame.columns), names)]


def with_series_names(model: StateSpace, names: Sequence[Hashable]) -> StateSpace:
    """Give a new model the names by which the columns of data are matched, and return it."""
    model.__setstate__({"_series": tuple(names)})
    return model


def in_model_order(model: StateSpace, y: Any) -> Any:
    """Return the data with their columns in the order of the model's series."""
    return in_order(y, model._series)  # noqa: SLF001


def abcd(model: StateSpace) -> innovations.Abcd:
    """Return the model in ABCD form, without its intercepts.

    Its shocks, of covariance I, are the whitened state shocks and then measurement errors.
    """
    _require_constant(model, "This needs", "transition design state_cov selection obs_cov")
    noise, errors = model.selection @ lower_root(model.state_cov), lower_root(model.obs_cov)
    return innovations.Abcd(
        model.transition,
        np.pad(noise, ((0, 0), (0, len(errors)))),
        model.design @ model.transition,
        np.hstack([model.design @ noise, errors]),
    )


def limiting_mean(model: StateSpace) -> Array:
    """Return the limit of the series' mean, or raise an error if it has none."""
    _require_constant(model, "A constant mean needs", "state_intercept obs_intercept")
    # The states' mean changes by transition^t step in period t, so sum those changes.
    transition, start = model.transition, model.initial_mean
    step = (transition - np.eye(len(start))) @ start + model.state_intercept
    mean = model.obs_intercept + model.design @ start
    if inner(model).stationary.all() or not step.any():
        return mean
    changes = innovations.Abcd(transition, step[:, None], model.design, np.zeros((len(mean), 1)))
    try:
        a, b, c, _ = changes.stationary()[0]
    except NotStationaryError:
        raise NotStationaryError(
            "The series have a deterministic trend or cycle, but a VARMA model has a constant "
            "mean. Set the design's columns for those states to zero, and take their effect out "
            "of the data."
        ) from None
    return mean + c @ np.linalg.solve(np.eye(len(a)) - a, b[:, 0])


def checked_burn(burn: int, rows: int) -> int:
    """Return `burn` as an int, after checking that it leaves a row for the likelihood."""
    if check.count("burn", burn) >= rows:
        raise ArgumentError(f"burn is {burn}, but y has only {rows} observations. Lower it.")
    return int(burn)
