"""The whole workflow on 10^8 holes. It needs some 40 GB of temporary disk."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Row, apart, seconds
from benchmarks.running import build, megabytes_in
from benchmarks.star_mask import write_survey

MOST_JOB_MB = 1500


def rows(quick: bool) -> Iterator[Row]:
    power = 5 if quick else 8
    with tempfile.TemporaryDirectory() as scratch:
        whole = build(apart(write_survey, Path(scratch), 10**power)[0], Path(scratch, "build"))
        job, peak = f"workflow: 10^{power} holes", max(whole.largest_job_mb, whole.usage.peak_mb)
        ours = f"{seconds(whole.usage.wall)}, {seconds(whole.usage.cpu)} of CPU"
        result = f"{whole.summary['polygons']:,} polygons in {whole.summary['shards']} shards"
        yield Row(job, ours, "", result, f"no job over {MOST_JOB_MB} MB", peak <= MOST_JOB_MB, peak)
        disk = f"{megabytes_in(whole.results):,.0f} MB on disk, {megabytes_in(whole.results / 'work'):,.0f} in work/"
        yield Row(f"{job}, by rule", disk, result=whole.by_rule)
