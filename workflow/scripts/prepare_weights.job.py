"""Make the weights ready for the shards."""

from manglecore._runtime.hashes import file_digest
from manglecore.pipeline.files.records import reading, write_digest, write_record
from manglecore.pipeline.files.shards import save_arrays
from manglecore.pipeline.job_log import job_log
from manglecore.stages.weigh import prepare_weights

with job_log(snakemake) as warnings:
    with reading(snakemake.params.survey, snakemake.params.reading.files, warnings) as files:
        weights, sectors = prepare_weights(snakemake.params.survey, digest=file_digest)
    save_arrays(snakemake.output.weights, weights.to_arrays())
    for path in snakemake.output.sectors:
        from manglecore.formats.io.output import write_table

        write_table(path, sectors)
        write_digest(path)
    write_record(snakemake.output.record, {"files": files}, warnings)
