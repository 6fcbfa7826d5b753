"""The part of a fit that concerns its structural shocks."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from varma import _checks as check
from varma._errors import ArgumentTypeError
from varma._types import Seed
from varma.analysis.structural import decomposition
from varma.analysis.structural.identification import Identification, Instrument
from varma.analysis.structural.responses import Quantity
from varma.analysis.uncertainty import posterior
from varma.analysis.uncertainty.bands import BandOptions
from varma.analysis.uncertainty.responses import estimated
from varma.data.sample import Sample
from varma.results.cointegration import Cointegration
from varma.results.history import HistoricalDecomposition, Shocks
from varma.results.plots import captions
from varma.results.responses import Responses


class Structural(Cointegration):
    """Identifies a fit's shocks, and traces their effects."""

    @check.flags
    def irf(
        self,
        steps: int,
        shocks: Any = "cholesky",
        bands: str | None = None,
        rng: Seed = None,
        *,
        impulse: Any = None,
        response: Any = None,
        ordering: Any = None,
        size: str = "sd",
        cumulative: Any = False,
        levels: bool = False,
        alpha: float | Sequence[float] = 0.05,
        simultaneous: bool = False,
        draws: int = 1000,
        resample: str = "residual",
        block: int | None = None,
        bias_correct: bool = True,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Responses:
        """Impulse responses ``[step, variable, shock]`` for steps 0..steps.

        Parameters
        ----------
        shocks
            ``"cholesky"``, ``"long_run"``, ``"generalised"``, an `Instrument`, `Signs`, a matrix
            or vector of impacts, or None for a unit change in each prediction error.
        bands
            ``"delta"``, ``"bootstrap"``, ``"posterior"``, or for `Signs` also ``"rotations"``.
        rng
            Seeds the bootstrap and the rotations.
        impulse, response
            The names of the shocks and series to keep. A regressor's name as `impulse` gives its
            dynamic multipliers: the responses to its being higher by 1 in one row.
        ordering
            The series' names in the order of a Cholesky or long-run scheme.
        size
            ``"sd"``, or ``"unit"`` for a shock that moves its own series by 1 on impact.
        cumulative, levels
            Sum over the steps, for all series or for those named; undo the differencing of the
            fit's `transform`. A level that is modelled in logs responds in logs.
        alpha, simultaneous
            The share that a band leaves out: at each step, or of whole paths.
        draws, resample, block
            The bootstrap's refits or the posterior's draws; ``"residual"``, ``"wild"`` or
            ``"block"``; the block length.
        bias_correct
            Take the estimator's bias out of the bands: all of it for a bootstrap, and that of sigma
            for the delta method. The estimate stays as it is, and the band reaches to it.
        n_jobs, progress
            Its workers, and whether a long run shows a bar.
        """
        identified = Identification(shocks, ordering, self._inner)
        what = Quantity(self._inner, identified, steps, impulse, response, cumulative, levels, size)
        options = BandOptions(
            bands, rng, alpha, simultaneous, draws, resample, block, bias_correct, n_jobs, progress
        )
        return self._responses(what, options)

    @check.flags
    def fevd(
        self,
        steps: int,
        shocks: Any = "cholesky",
        bands: str | None = None,
        rng: Seed = None,
        *,
        impulse: Any = None,
        response: Any = None,
        ordering: Any = None,
        cumulative: Any = False,
        levels: bool = False,
        alpha: float | Sequence[float] = 0.05,
        simultaneous: bool = False,
        draws: int = 1000,
        resample: str = "residual",
        block: int | None = None,
        bias_correct: bool = True,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Responses:
        """Shares ``[horizon, variable, shock]`` of the forecast error variance, horizons 1..steps.

        The arguments are those of `irf`. Each shock is scaled to unit variance, so the shares add
        up to 1 for a full set of uncorrelated shocks, and not for generalised ones.
        """
        identified = Identification(shocks, ordering, self._inner)
        what = Quantity(
            self._inner, identified, steps, impulse, response, cumulative, levels, shares=True
        )
        options = BandOptions(
            bands, rng, alpha, simultaneous, draws, resample, block, bias_correct, n_jobs, progress
        )
        return self._responses(what, options)

    def structural_shocks(
        self, shocks: Any = "cholesky", rng: Seed = None, *, ordering: Any = None
    ) -> Shocks:
        """The shocks date by date. The arguments are those of `irf`."""
        identified = Identification(shocks, ordering, self._inner)
        values = decomposition.structural_shocks(self._inner, identified, check.generator(rng))[1]
        return Shocks(Sample(values, tuple(identified.labels), self._dataset.sample.index))

    def historical_decomposition(
        self,
        shocks: Any = "cholesky",
        rng: Seed = None,
        *,
        ordering: Any = None,
        bands: str | None = None,
        alpha: float = 0.05,
        draws: int = 200,
    ) -> HistoricalDecomposition:
        """What each shock has added to each series; with the baseline, it sums to the data.

        The arguments are those of `irf`. `bands` is None or ``"posterior"``.
        """
        record, generator, limits = self._inner, check.generator(rng), None
        identified, sample = Identification(shocks, ordering, record), self._dataset.sample
        parts, labels = decomposition.history(record, identified, generator)
        if bands is not None:
            check.choice("bands", bands, ("posterior",))
            check.affordable(
                f"{draws} draws", 3 * check.count("draws", draws, 2) * parts.size, "Ask for fewer."
            )
            limits = posterior.history_bands(
                record, identified, draws, check.significance(alpha), generator
            )
        axes = {"date": sample.index, "variable": sample.names, "component": labels}
        return HistoricalDecomposition(parts, axes, limits)

    def first_stage(self, instrument: Instrument) -> pd.Series:
        """The strength of an instrument: the regression of its target's residuals on it."""
        if not isinstance(instrument, Instrument):
            raise ArgumentTypeError(
                "first_stage takes varma.Instrument(values, target), not "
                f"{type(instrument).__name__}."
            )
        found = decomposition.first_stage(
            self._inner, Identification(instrument, None, self._inner)
        )
        assert found is not None
        return pd.Series(found._asdict(), name=instrument.target)

    def _responses(self, what: Quantity, options: BandOptions) -> Responses:
        found = estimated(self._inner, what, options)
        setting = captions.setting(self._inner, what, options)
        return Responses(found, what.axes, "share" if what.shares else "response", setting)
