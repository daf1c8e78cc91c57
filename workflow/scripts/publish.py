"""Put the finished products in place."""

from launch import launch

launch(snakemake, "results")  # noqa: F821 (Snakemake defines it)
