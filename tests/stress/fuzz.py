"""Feed damaged files to each parser. Every one must give sound polygons or a clear error.

    python -m tests.stress.fuzz                      ten minutes for each parser
    python -m tests.stress.fuzz --seconds 30 ds9

Each parser runs in a process of its own, under a memory cap and with numba's bounds checks on. A file that makes
it fail, crash or hang is kept, and named.
"""

import argparse
import faulthandler
import gzip
import io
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
from manglecore.formats.reader import MangleOptions, read
from manglecore.formats.text.columns import decoded, read_numbers, read_ragged

MEMORY_CAP = 3 * 2**30
PATIENCE = 300  # seconds for one file, which may have to compile kernels

MANGLE = [
    "2 polygons\nreal 10\npixelization 1s\nsnapped\npolygon 11 ( 2 caps, 0.5 weight, 1 pixel, 1.57 str):\n"
    " 1 0 0 1\n 0.6 0 0.8 -2.5e-1\npolygon 12 1\n 0 0 -1 0.1\n# frame fk5\n",
    "5 2 0.5 0 1.57\n 0 0 1 0.5\n 1 0 0 1\n6 0\n",
    " 2\n 1 1\n 0 0\n\n Region 4 ( 1 caps, 0 holes):\n 0 0 1 0.5\n\n Region 5 ( 1 caps, 0 holes):\n 1 0 0 0.2\n",
    "Some holes\ncircle 7 1 0.5 3\nra dec r\n10,20,5\n30;20,5;1D0\ncircle\n10 20 5 14 20 -2 star\ncircle 1 0\n",
    "unit h\nskip 4\nend 40\ncircle 1\nF01 01 30 15.5 -00:30:00 1\nrectangle\nF02 23 0 0 1h0m0s -1 30 0 10 15 30\n",
    "rectangle 1\n0 270 10 20\n350 10 -90 90\nunit r\n0 6.283185 0 1.570796\n",
    "vertices\n0 0 20 0 20 10 10 10 10 20 0 20\nr 0 80 120 80 240 80\nvertices 1 3\n1 1 2 1 2 2 7\n",
    "0 0\n20 0\n20 10\n10 10\n10 20\n0 20\n0 0\n\n30 0\n31 0\n31 1\n",
    "edges 1\n10 10 15 10 20 10 20 15 20 20 15 20 10 20 10 15\nedges 3 3 1\n0 60 120 60 240 60\n"
    "edges 6 ( 2 points/edge, 4 edges, 1 weight, 0 70 mid):\n 0 60 90 60 180 60 270 60\n 270 80 180 80 90 80 0 80\n",
    "vertices 2 ( 6 vertices, 1 weight, 1 1 mid):\n0 0 9 0 0 9\n1 1 1 2 2 1\n",
    "healpix_weight 12\n" + "0.5\n" * 12,
]
DS9 = [
    '# Region file format: DS9\nglobal font="a b" include=1\nfk5\ncircle(00:42:00,-20:00:00,18") # text={a;b}\n'
    "annulus(10,20,1,2d);box(1,2,3',4',30)\nellipse 5 6 1 2 10\n",
    "icrs;polygon(0,0,9,0,1,1,0,9)\npoint(1,2)\n-circle(1,1,0.5)\n",
]
_WORDS = (
    "0 1 -1 2 90 -90 180 360 1e308 -1e308 1e-320 1e-17 89.99999999999999 nan inf 2147483648 9223372036854775808 "
    '999999 . - e D , ; : # ( ) " / r caps, weight, mid): polygon spolygon Region circle vertices edges rectangle '
    "healpix_weight unit skip end h pixelization image galactic box \u2212 \u00b2 \ufeff"
)
WORDS = [*_WORDS.split(), " ", "\t", "\n", "\r", "\n\n", "\0", "9" * 5000]
OPTIONS = [None] * 20 + [MangleOptions(letter, counts) for letter in "psRcverh" for counts in ((), (1,), (3, 2))]
TABLES = [
    {"shape": "circle", "ra": "a", "dec": "b", "radius": "c", "id": "d", "weight": "e"},
    {"shape": "rectangle", "ra": ["a", "c"], "dec": ["b", "f"]},
    {"shape": "vertices", "ra": ["a", "c", "e"], "dec": ["b", "d", "f"]},
]


def fits_bytes(*tables):
    from astropy.io import fits
    from astropy.table import Table

    units = [fits.table_to_hdu(Table(columns, meta=cards)) for columns, cards in tables]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(stream := io.BytesIO())
    return stream.getvalue()


def polygon_tables():
    rows = {"XCAPS": [np.eye(3)] * 2, "CMCAPS": [[1, 0.5, -0.1]] * 2, "WEIGHT": [1, 0.5], "PIXEL": [1, -1]}
    more = {"X": np.eye(3)[:1], "CM": [1.0]}, {"EXTNAME": "MORE_CAPS"}
    return [
        fits_bytes((rows | {"NCAPS": [3, 2], "USE_CAPS": np.uint32([7, 1])}, {})),
        fits_bytes((rows | {"NCAPS": [4, 2]}, {"MCFORMAT": 1, "PIXRES": 1, "PIXTYPE": "s"}), more),
    ]


def healpix_files():
    return [
        b"9/1-5 9 10/200\n",
        b'{"8": [1, 2], "9": [20]}',
        fits_bytes(({"UNIQ": 4**10 + np.array([0, 1, 7])}, {"ORDERING": "NUNIQ", "COORDSYS": "C"})),
        fits_bytes(({"RANGE": np.array([0, 3, 9, 10]) << 40}, {"ORDERING": "RANGE", "MOCDIM": "SPACE"})),
        fits_bytes(({"T": np.arange(48.0)}, {"ORDERING": "RING", "NSIDE": 2})),
        fits_bytes(({"PIXEL": [5, 6, 9], "T": [1.0, 1, 2]}, {"ORDERING": "NESTED", "NSIDE": 512})),
    ]


def shape_tables():
    columns = dict(zip("abcdef", np.array([[1, 2, 3, 4, 5, 9], [10, 0, 11, 0, 10.5, 1]]).T, strict=True))
    texts = ["a,b,c [arcmin],d,e,f\n1,2,3,4,5,9\n10,0,11,0,10.5,1\n", "Title\na;b;c;d;e;f\n1:0:0;2;3,5;4;5;9\n"]
    return [*encoded(texts), fits_bytes((columns, {}))]


def encoded(texts):
    return [text.encode() for text in texts]


def read_columns(path, rng):
    unit = rng.choice("dddrh")
    values = read_ragged(path, unit)[0] if rng.random() < 0.5 else read_numbers(path, ["number"], unit)
    assert not np.isnan(values).any()
    assert isinstance(decoded(path), str)


def read_table(path, rng):
    return read(path, table=rng.choice(TABLES), where=rng.choice([None, {"d": [0, 4]}, {"e": {"min": 1}}]))


# For each parser: how to make its samples, and how to read a file.
PARSERS = {
    "mangle": (lambda: encoded(MANGLE), lambda path, rng: read(path, options=rng.choice(OPTIONS))),
    "numbers": (lambda: encoded(["az el\n1 2 3 4\n5,6\n", "2 points\n1 2 3 -4 5 6\n1:2:3 4:5:6 x\n"]), read_columns),
    "ds9": (lambda: encoded(DS9), lambda path, rng: read(path, format="ds9")),
    "sdss": (polygon_tables, lambda path, rng: read(path)),
    "healpix": (healpix_files, lambda path, rng: read(path)),
    "tables": (shape_tables, read_table),
}


def damaged_text(data, samples, rng):
    pieces = re.findall(rb"[\w.+-]+|.", data, re.DOTALL) or [b""]
    i, kind = rng.randrange(len(pieces)), rng.randrange(8)
    if kind < 3:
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


def damaged(samples, rng):
    data = rng.choice(samples)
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
