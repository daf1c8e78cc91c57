"""The workflow on 10^8 holes, a look-up in one field, and an update. It needs some 20 GB of temporary disk."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.holes import update_rows
from benchmarks.measuring import Row, apart, seconds
from benchmarks.opening import field_row
from benchmarks.running import build, megabytes_in
from benchmarks.star_mask import write_survey

MOST_JOB_MB = 1500
STARS_PER_FILE = 5_000_000


def rows(quick: bool) -> Iterator[Row]:
    power = 5 if quick else 8
    with tempfile.TemporaryDirectory() as scratch:
        config = apart(write_survey, Path(scratch), 10**power, STARS_PER_FILE)[0]
        whole = build(config, Path(scratch, "build"))
        job, peak = f"workflow: 10^{power} holes", max(whole.largest_job_mb, whole.usage.peak_mb)
        ours = f"{seconds(whole.usage.wall)}, {seconds(whole.usage.cpu)} of CPU"
        result = f"{whole.summary['polygons']:,} polygons in {whole.summary['shards']} shards"
        yield Row(job, ours, "", result, f"no job over {MOST_JOB_MB} MB", peak <= MOST_JOB_MB, peak)
        mask = whole.results / "mask.parquet"
        disk = f"{megabytes_in(whole.results):,.0f} MB on disk, {megabytes_in(mask):,.0f} in mask.parquet"
        yield Row(f"{job}, by rule", disk, result=whole.by_rule)
        yield field_row(f"10^{power} holes", mask)
        for row in update_rows(f"10^{power} holes", config, whole):
            yield row._replace(target="", met=None)  # its target is for smaller masks
