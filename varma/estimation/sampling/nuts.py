"""Chains from nutpie's No-U-Turn sampler, which is imported on first use."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from varma._errors import IdentificationWarning, ModelError
from varma._parallel import estimating
from varma._progress import Progress, progress
from varma._types import Array
from varma.estimation import notes
from varma.estimation.chains import Chains
from varma.estimation.estimate import Estimate
from varma.estimation.sampling.target import WhitenedPosterior

# A judgement: the coordinates are whitened, so tuning has little to learn but the step size.
_TUNING_DRAWS = 300
# Chains also start at other maxima with at least 1/100 (a judgement) of the best one's density.
_RIVAL_LOG_RATIO = np.log(100)


def import_samplers() -> tuple[Any, Any]:
    """Import and return nutpie and ArviZ."""
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            import arviz
            import nutpie.compiled_pyfunc
    except ImportError:
        raise ImportError("Chains need nutpie and ArviZ. Run `pip install nutpie`.") from None
    return nutpie, arviz


def sample_chains(
    estimate: Estimate,
    y: Array,
    x: Array,
    shape: tuple[int, int],
    target_accept: float,
    rng: np.random.Generator,
) -> Chains:
    """Sample the posterior of an estimate's model. `shape` is (chains, draws in each)."""
    _require_proper(estimate)
    arviz, (chains, draws) = import_samplers()[1], shape
    with estimating(), progress("Sampling", chains * (draws + _TUNING_DRAWS), " draws") as bar:
        target = WhitenedPosterior(estimate, y, x)
        modes: list[Array] = [np.zeros(target.size)]
        for other in estimate.maxima[1:]:
            if other.loglik > estimate.maxima[0].loglik - _RIVAL_LOG_RATIO:
                modes.append(target.white(other.theta, other.coefs))
        starts = (_start_near(target, modes[i % len(modes)], rng) for i in range(chains))
        runs = [_run_chain(target, start, draws, target_accept, rng, bar) for start in starts]
        params, energy, diverging, at_edge = map(np.array, zip(*runs, strict=True))
    import xarray

    table = xarray.Dataset({"params": (("chain", "draw", "parameter"), params)})
    with np.errstate(all="ignore"):  # a chain that never moved
        r_hat = arviz.rhat(table)["params"].values
        ess = [arviz.ess(table, method=kind)["params"].values for kind in ("bulk", "tail")]
    r_hat, min_ess = np.nan_to_num(r_hat, nan=np.inf), np.nan_to_num(np.min(ess, axis=0))
    return Chains(params, energy, diverging, at_edge, r_hat.clip(max=1e6), min_ess)


def _require_proper(estimate: Estimate) -> None:
    """Raise a ModelError if there is nothing to sample, or the posterior is improper.

    With several series the invertible region is unbounded, so a ridge can have infinite mass.
    """
    spec, form = estimate.spec, estimate.spec.form
    if not spec.size:
        raise ModelError("This fit has no free parameters, so there is nothing to sample.")
    needed = form.widest_equation + spec.regression.pattern.shape[1] + form.m
    if estimate.counted.sum() < needed and spec.prior is None:
        raise ModelError(
            "With so few observations a flat prior leaves no proper posterior. Pass "
            "prior='minnesota' with this order."
        )
    others = set(estimate.notes) - set(notes.heavy_tails(estimate.theta[form.size :][:1]))
    has_ridge = any(note.category is IdentificationWarning for note in others)
    if spec.penalty is None and form.m > 1 and form.p and form.q and has_ridge:
        raise ModelError(
            "The likelihood has a ridge, so a flat prior leaves no proper posterior. Pass "
            "method='penalised' or prior='minnesota' with this order, or choose an identified "
            "form with kronecker=."
        )


def _start_near(target: WhitenedPosterior, mode: Array, rng: np.random.Generator) -> Array:
    """Draw an admissible start about one standard error from the mode, or nearer if need be."""
    for spread in np.geomspace(1, 1e-3, 200):
        if target(start := mode + spread * rng.standard_normal(target.size))[0] > -np.inf:
            return start
    if target(mode)[0] > -np.inf:
        return mode
    raise ModelError(
        "The estimate lies outside the stationary and invertible models, so no chain can start "
        "there. Fit with method='exact'."
    )


def _run_chain(
    target: WhitenedPosterior,
    start: Array,
    draws: int,
    target_accept: float,
    rng: np.random.Generator,
    bar: Progress,
) -> tuple[Array, Array, Array, Array]:
    """Run one chain, and return its params, energy, diverging and at_edge, as in `Chains`."""
    nutpie, last = import_samplers()[0], start.copy()

    def density(u: Array) -> tuple[float, Array]:
        last[:] = u
        with np.errstate(all="ignore"):  # on the sampler's own thread
            return target(u)

    # `last` is the latest point evaluated, and so shows where a stopped trajectory ended.
    def kept(u: Array) -> dict[str, Array]:
        bar.advance(1)
        return {"u": u.copy(), "last": last.copy()}

    model = nutpie.compiled_pyfunc.from_pyfunc(
        target.size,
        lambda: density,
        lambda *seeds: kept,
        [np.dtype(float)] * 2,
        [(target.size,)] * 2,
        ["u", "last"],
        make_initial_point_fn=lambda seed: start,
    )
    sampler = nutpie.sample(
        model,
        draws=draws,
        tune=_TUNING_DRAWS,
        chains=1,
        cores=1,
        seed=int(rng.integers(2**63)),
        target_accept=target_accept,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )
    try:
        trace = sampler.wait()
    except BaseException:  # left to itself, nutpie would answer an interrupt with a part of a chain
        sampler.cancel()
        raise
    u, ends = (trace.posterior[name].values[0] for name in ("u", "last"))
    energy, stopped, steps = (
        trace.sample_stats[name].values[0] for name in ("energy", "diverging", "step_size")
    )
    at_edge = stopped.copy()
    at_edge[stopped] = list(map(partial(_is_at_edge, target), ends[stopped], steps[stopped]))
    return target.params(u), energy, stopped & ~at_edge, at_edge


def _is_at_edge(target: WhitenedPosterior, u: Array, step: float) -> bool:
    """Return whether u is outside the admissible region, or within a downhill step of its edge.

    A trajectory that stops there does no harm. One that stops elsewhere is a true divergence.
    """
    value, gradient = target(u)
    return value == -np.inf or target(u - step * gradient / np.linalg.norm(gradient))[0] == -np.inf
