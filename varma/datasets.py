"""Two small public-domain data sets."""

from importlib.resources import files

import pandas as pd

__all__ = ["nile", "us_macro"]


def us_macro() -> pd.DataFrame:
    """Quarterly US macroeconomic series, 1959Q1 to 2009Q3.

    Compiled by Skipper Seabold for statsmodels from FRED (Federal Reserve Bank of St. Louis) and
    the Bureau of Labor Statistics, in December 2009. Public domain.

    Returns
    -------
    DataFrame
        ``realgdp``, ``realcons``, ``realinv``, ``realgovt`` and ``realdpi`` (billions of chained
        2005 dollars), ``cpi``, ``m1``, ``tbilrate`` and ``unemp`` (per cent), ``pop`` (millions),
        ``infl`` and ``realint`` (per cent a year). The source has zeros for the last two in
        1959Q1, where they are not defined.

    Examples
    --------
    >>> varma.datasets.us_macro().shape
    (203, 12)
    """
    frame = _read("us_macro.csv")
    frame.index = pd.PeriodIndex(frame.index, freq="Q", name="date")
    return frame


def nile() -> pd.Series:
    """The annual flow of the Nile at Aswan in 10^8 cubic metres, 1871 to 1970.

    First analysed by G. W. Cobb, "The Problem of the Nile", Biometrika 65 (1978); the figures are
    those of statsmodels' copy. Public domain.

    Returns
    -------
    Series
        By year.

    Examples
    --------
    >>> float(varma.datasets.nile()[1871])
    1120.0
    """
    return _read("nile.csv")["volume"]


def _read(name: str) -> pd.DataFrame:
    with (files("varma.data") / name).open() as file:
        return pd.read_csv(file, index_col=0, comment="#").astype(float)
