"""Write the harmonics and their spectrum."""

from manglecore.measure.harmonics import harmonics_of_parts
from manglecore.pipeline.files.shards import load_arrays, load_finished
from manglecore.pipeline.job_log import job_log
from manglecore.pipeline.results import publishing
from manglecore.products.harmonics import write_alm, write_spectrum

with job_log(snakemake) as warnings, publishing(snakemake.output, warnings) as folder:
    if snakemake.input.parts:
        alm = sum(load_arrays(path)["alm"] for path in snakemake.input.parts)
    else:
        alm = harmonics_of_parts(map(load_finished, snakemake.input.shards), snakemake.params.lmax, snakemake.threads)
    write_alm(folder / "harmonics.fits", alm)
    write_spectrum(folder / "spectrum.ecsv", alm)
    if snakemake.params.wlm:
        write_alm(folder / "harmonics.wlm", alm)
