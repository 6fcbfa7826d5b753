"""The jobs that users wait for: against their peers, and at ten times the size."""

from collections.abc import Callable
from pathlib import Path

from benchmarks import jobs_bands, jobs_data, jobs_nowcast, jobs_restrictions
from benchmarks.timing import duration, header, peak_bytes, ratio, row, seconds

TOPICS = (jobs_bands, jobs_restrictions, jobs_nowcast, jobs_data)


def waited_for(fred_md: Path, fred_qd: Path) -> None:
    """Each topic first checks that the two of a pair compute the same thing."""
    jobs = [job for topic in TOPICS for job in topic.jobs(fred_md, fred_qd)]
    header("Jobs that users wait for", "Job", "time", "peer", "its time", "x peer")
    for job in jobs:
        if job.peer is None:
            row(job.name, duration(*seconds(job.ours, budget=4)), "", "", "")
            continue
        ours, theirs = seconds(job.ours, job.peer, budget=5)
        row(job.name, duration(ours), job.peer_name, duration(theirs), ratio(theirs / ours))

    larger = [f"10 x {what}: {cost}" for what in ("rows", "draws") for cost in ("time", "memory")]
    header("The same jobs, and the factors on their cost", "Job", "peak memory", *larger)
    for job in jobs:
        usual = job.scaled()
        memory = peak_bytes(usual)
        of_rows = _factors(job.scaled(rows=10), usual, memory)
        of_draws = _factors(job.scaled(draws=10), usual, memory) if job.has_draws else ("", "")
        row(job.name, f"{memory / 1e6:.1f} MB", *of_rows, *of_draws)


def _factors(
    larger: Callable[[], object] | None, usual: Callable[[], object], memory: int
) -> tuple[str, str]:
    if larger is None:
        return "", ""
    long, short = seconds(larger, usual, budget=2)
    return ratio(long / short), ratio(peak_bytes(larger) / memory)
