"""Where the Kalman filter stands at the end of a sample, so that new rows need no pass over it."""

from typing import NamedTuple

import numpy as np

from varma._types import Array
from varma.models.statespace import filtering, passes
from varma.models.statespace.filtering import Innovations
from varma.models.statespace.system import Process, System, Waypoint

# The last prediction errors, which tell whether a model still describes its data.
RECENT = 12


class Leg(NamedTuple):
    """A pass over a process's first rows."""

    innovations: Innovations
    end: Waypoint

    def continued(self, process: Process, row: int) -> "Leg":
        """Up to this row of a process that begins with the same rows."""
        if row == (done := self.end.row):
            return self
        system = passes.restarted(process.system, *self.end)
        found, mean, cov = filtering.advanced(system, process.deviations[done:row])
        return Leg(filtering.continued(self.innovations, done, found), Waypoint(row, mean, cov))


class Head(NamedTuple):
    """The filters' work on a sample's first rows, for other data that begin with the same."""

    unscaled: Leg  # under a constant sigma, with any shifts known in advance
    scaled: Waypoint  # under each row's volatility

    @property
    def row(self) -> int:
        """The first after them."""
        return self.scaled.row


class Ending(NamedTuple):
    """The system after the sample, and the last errors over their standard deviations."""

    system: System
    errors: Array

    @classmethod
    def of(cls, process: Process) -> "Ending":
        """For a process of more than `RECENT` rows."""
        head = len(process.y) - RECENT
        before = cls(passes.resumed(process, head), process.y[:0])
        return before.continued(process.deviations[head:])

    def continued(self, deviations: Array) -> "Ending":
        """After these further rows."""
        record = passes.run(self.system, deviations, ("errors", "error_cov")).kernel.record
        errors = record["errors"][:, 0] / np.sqrt(np.einsum("tii->ti", record["error_cov"]))
        errors[np.isnan(deviations)] = np.nan
        state = record["predicted"][0, 0], record["predicted_cov"][0]
        return Ending(
            passes.restarted(self.system, len(deviations), *state),
            np.concatenate([self.errors, errors])[-RECENT:],
        )
