"""Too many paths are refused before they take any memory."""

import tracemalloc

import pytest

import varma


@pytest.mark.filterwarnings("ignore::varma.VarmaWarning")
@pytest.mark.parametrize("noise", ["normal", "t", "t-garch"])
@pytest.mark.parametrize("prior", [None, "minnesota"])
def test_a_billion_paths_are_refused_before_any_allocation(y, noise, prior):
    forecast = varma.fit(y, order=None if prior else (1, 0), noise=noise, prior=prior).forecast(4)
    tracemalloc.start()
    try:
        with pytest.raises(varma.ArgumentError, match="limit"):
            forecast.simulate(10**9, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50_000_000
