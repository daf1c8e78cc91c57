"""Run one of the jobs that make the mask."""

from launch import launch

launch(snakemake, "jobs")  # noqa: F821 (Snakemake defines it)
