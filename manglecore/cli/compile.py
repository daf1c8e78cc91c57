"""`manglecore compile`: compile the kernels ahead of their use."""

import argparse
import os


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="manglecore compile",
        description="Compile every kernel, for this machine's processor. Each would be compiled on first use anyway,\n"
        "but on a cluster each of the first jobs would do so, and in a sealed container every run.",
        epilog="example:\n  srun manglecore compile",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("-c", "--cores", metavar="N", type=int, help="cores to use (default: all)")
    cores = parser.parse_args(argv).cores
    if cores is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if cores < 1:
        parser.error(f"--cores must be at least 1, not {cores}")

    from manglecore._runtime.kernel_cache import cache_root
    from manglecore.precompile.running import compile_kernels

    print(f"Compiling into {cache_root()}. The first time, this takes some minutes.", flush=True)
    compile_kernels(cores, lambda line: print(line, flush=True))
    return 0
