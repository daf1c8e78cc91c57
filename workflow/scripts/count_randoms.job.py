"""Note how many random points the mask's area takes."""

from pathlib import Path

from manglecore.pipeline.files.records import read_record, remove_others, write_record
from manglecore.pipeline.job_log import job_log
from manglecore.products.sizes import randoms_count

with job_log(snakemake):
    area, record = read_record(snakemake.input.mask)["areas"][0], Path(snakemake.output.record)
    write_record(record, {"count": randoms_count(snakemake.params.survey, area)})
    remove_others(record.parent, [record])
