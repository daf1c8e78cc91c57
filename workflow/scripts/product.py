"""Run one of the jobs that make products from the mask."""

from launch import launch

launch(snakemake, "products")  # noqa: F821 (Snakemake defines it)
