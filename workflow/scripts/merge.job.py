"""Gather the finished shards as mask.parquet, and add up their records."""

from pathlib import Path

from manglecore.pipeline.making import make_products
from manglecore.pipeline.merging import merged, records_by_stage, write_mask_folder


def write(folder: Path) -> dict:
    records = records_by_stage(snakemake.input.records)
    write_mask_folder(folder / "mask.parquet", snakemake.input.shards, records["unify"], snakemake.params.frame)
    return merged(records, snakemake.params.layer_count)


make_products(snakemake, write)
