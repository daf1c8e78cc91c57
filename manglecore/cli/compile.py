"""`manglecore compile`: compile the kernels ahead of a build."""

import argparse


def main(argv: list[str]) -> int:
    argparse.ArgumentParser(
        prog="manglecore compile",
        description="Compile the kernels that the shards' jobs use, for this machine's processor. A build would\n"
        "compile them anyway, but on a cluster each of its first jobs would do so.",
        epilog="example:\n  srun manglecore compile",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    ).parse_args(argv)

    from manglecore._runtime.kernel_cache import cache_root
    from manglecore.pipeline.compiling import compile_kernels

    compile_kernels()
    print(f"The kernels are in {cache_root()}")
    return 0
