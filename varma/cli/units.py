"""What a forecast is reported in: levels, calendar averages or growth rates."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Self, TypeVar

import pandas as pd

from varma.results.forecast import Forecast
from varma.results.news import News

R = TypeVar("R", Forecast, News)


@dataclass(frozen=True)
class Units:
    """Levels."""

    are_levels = True

    @classmethod
    def asked(cls, options: Namespace) -> Self:
        return cls()

    def require_possible(self, index: pd.Index, steps: int | None) -> None:
        pass

    def of(self, result: R) -> R:
        return result

    def title(self, transformed: bool) -> str:
        return " in levels" if transformed else ""
