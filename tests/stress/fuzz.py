"""Feed damaged files to each parser. Every one must give sound polygons or a clear error.

    python -m tests.stress.fuzz                      ten minutes for each parser
    python -m tests.stress.fuzz --seconds 30 ds9

Each parser runs in a process of its own, under a memory cap and with numba's bounds checks on. A file that makes
it fail, crash or hang is kept, and named.
"""

import argparse
import faulthandler
import gzip
import itertools
import os
import random
import re
import resource
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np

from manglecore.errors import MangleError
from tests.stress import file_targets, table_targets

MEMORY_CAP = 3 * 2**30
PATIENCE = 300  # seconds for one file, which may have to compile kernels

_NUMBERS = "0 1 -1 2 90 -90 180 360 1e308 -1e308 1e-320 1e-17 89.99999999999999 nan inf 2147483648 9223372036854775808"
NUMBERS = _NUMBERS.split()
_WORDS = (
    '999999 . - e D , ; : # ( ) " / r caps, weight, mid): polygon spolygon Region circle vertices edges rectangle '
    "healpix_weight unit skip end h pixelization image galactic box \u2212 \u00b2 \ufeff "
    "[ ] { } ' ` & | ! * ** << == arcsec deg rad Union Not include=0 true null"
)
WORDS = [*NUMBERS, *_WORDS.split(), " ", "\t", "\n", "\r", "\n\n", "\0", "9" * 5000]
PARSERS = file_targets.TARGETS | table_targets.TARGETS


def damaged_text(data, samples, rng):
    pieces = re.findall(rb"[\w.+-]+|.", data, re.DOTALL) or [b""]
    i, kind = rng.randrange(len(pieces)), rng.randrange(12)
    numbers = [k for k, piece in enumerate(pieces) if re.fullmatch(rb"-?[\d.]+", piece)]
    if kind >= 8 and numbers:  # this gets past a strict grammar, to the code behind it
        pieces[rng.choice(numbers)] = rng.choice([rng.choice(NUMBERS).encode(), pieces[rng.choice(numbers)]])
    elif kind < 3:
        pieces[i : i + (kind > 0)] = [rng.choice(WORDS).encode()]
    elif kind == 3:
        pieces[i] = rng.choice([b"%d" % rng.randrange(-5, 30), b"%r" % rng.uniform(-90, 90), rng.choice(pieces)])
    elif kind == 4:
        del pieces[i : i + rng.choice([1, 1, 2, 10, 1000])]
    elif kind == 5:
        pieces[i:i] = pieces[i : i + rng.randrange(20)] * rng.choice([1, 2, 50])
    elif kind == 6:
        pieces[i:i] = rng.choice(samples)[:2000].splitlines(keepends=True)[rng.randrange(3) :][: rng.randrange(1, 5)]
    else:
        pieces[i] = rng.randbytes(rng.randrange(1, 3))
    return b"".join(pieces)


def damaged_fits(data, rng):
    """Change a card's value or a number in place, since anything that shifts the rest is refused at once."""
    data, kind = bytearray(data), rng.randrange(10)
    cards = [i for i in range(0, len(data), 80) if data[i + 8 : i + 10] == b"= "]
    if kind < 4 and cards:
        i, other = rng.choice(cards), rng.choice(cards)
        value = rng.choice([rng.choice(WORDS).encode()[:70], data[other + 10 : other + 80], b"'3E'", b"'8A'"])
        data[i + 10 : i + 80] = value.ljust(70)
    elif kind < 8:
        i = len(data) - 2880 * rng.choice([1, 1, 3]) + 8 * rng.randrange(32)
        value = rng.choice([0, -1, 5, 2**62, 1e308, 1e-320, np.nan, np.inf, 0.5])
        data[i : i + 8] = np.array(value, ">f8" if isinstance(value, float) else ">i8").tobytes()
    elif kind == 8:
        data[rng.choice(cards or [0]) + rng.randrange(8)] = rng.randrange(256)
    else:
        del data[rng.randrange(100, len(data) + 1) :]
    return bytes(data)


def damaged_parquet(data, rng):
    """Change a byte in place, since the file finds its parts by their offsets."""
    i = rng.randrange(4, len(data))
    return data[:i] + rng.randbytes(1) + data[i + 1 :]


def damaged(samples, rng):
    data = rng.choice(samples)
    if data.startswith(b"PAR1"):
        return damaged_parquet(data, rng)
    is_fits = data.startswith(b"SIMPLE")
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        data = damaged_fits(data, rng) if is_fits else damaged_text(data, samples, rng)
    if rng.random() < 0.05 and not is_fits:
        data = data.decode("latin-1").encode("utf-16")[: rng.choice([None, -1])]
    if rng.random() < 0.05:
        data = gzip.compress(data, mtime=0)[: rng.choice([None, None, -5])]
    return data


def check(parser, samples, seed, path):
    """Read one damaged file. Return whether it was accepted; raise if that went wrong in any other way."""
    rng = random.Random(seed)
    path.write_bytes(damaged(samples, rng))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            result = PARSERS[parser][1](path, rng)
        except MangleError as error:
            assert str(error).startswith(str(path)) and len(str(error)) < 3000
            assert str(error.__cause__) != "index is out of bounds"  # numba's words
            return False
    if result:
        polygons = result[0]
        assert np.isfinite(polygons.caps).all() and np.isfinite(polygons.weights).all()
        assert (np.abs(np.linalg.norm(polygons.caps[:, :3], axis=1) - 1) < 1e-15).all()
        assert polygons.offsets[0] == 0 and polygons.offsets[-1] == len(polygons.caps) and (polygons.counts >= 0).all()
        assert len(polygons.offsets) - 1 == len(polygons.ids) == len(polygons.lines) == len(polygons)
        assert not polygons.continues_shape[:1].any()
    return True


def fuzz(parser, seconds, first_seed, folder):
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    samples, path, accepted, failures = PARSERS[parser][0](), folder / f"{parser}-last", 0, {}
    for count in itertools.count(1):
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
        start = time.monotonic()
        try:
            accepted += check(parser, samples, first_seed + count, path)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            if failures.setdefault((place.filename, place.lineno), count) == count:
                traceback.print_exc(-3)
                print("kept as", path.rename(folder / f"{parser}-{first_seed + count}"), flush=True)
        seconds -= min(time.monotonic() - start, 1.0)  # compiling does not count
        if seconds < 0:
            print(f"{parser}: {count} files, {accepted} accepted, {len(failures)} kinds of failure")
            return bool(failures)


def main():
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("parsers", nargs="*", metavar="PARSER", help=", ".join(PARSERS))
    options.add_argument("--seconds", type=float, default=600)
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--within", type=Path, help=argparse.SUPPRESS)
    arguments = options.parse_args()
    if arguments.within:
        return fuzz(arguments.parsers[0], arguments.seconds, arguments.seed, arguments.within)
    folder, failed = Path(tempfile.mkdtemp(prefix="manglecore-fuzz-")), False
    environment = {"NUMBA_BOUNDSCHECK": "1", "OPENBLAS_NUM_THREADS": "1", **os.environ}
    for parser in arguments.parsers or PARSERS:
        flags = [f"--seconds={arguments.seconds}", f"--seed={arguments.seed}", f"--within={folder}"]
        if subprocess.run(
            [sys.executable, "-X", "faulthandler", "-m", "tests.stress.fuzz", parser, *flags], env=environment
        ).returncode:
            print(f"{parser} failed; its files are in {folder}")
            failed = True
    return failed


if __name__ == "__main__":
    sys.exit(main())
