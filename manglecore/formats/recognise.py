"""Tell the format of a text file from its first lines. Nothing here is slow to import."""

import os
import re
import warnings

from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleWarning
from manglecore.formats.io.sources import OpenFile, wide_encoding
from manglecore.formats.options import DS9_FRAMES, DS9_IMAGE_SYSTEMS
from manglecore.spelling import NUMBER_PATTERN, plain

TABLE_ADVICE = "say which columns hold the shapes, as in table: {shape: circle, ra: RA, dec: DEC, radius: 5 arcsec}"

_SNIFFED_SIZE = 2**16
_SNIFFED_LINES = 100  # that are not comments
_NUMBER = NUMBER_PATTERN.pattern
_ROW = re.compile(r"^[-+]?\.?\d", re.MULTILINE)
_TEXT_MOC = re.compile(r'(?:[stf] ?)?\d{1,2}/[\d\s,/stf-]*\Z|\{\s*"(?:\d+|[stf])"\s*:|\[\s*\{\s*"[stf]"\s*:')
_DS9_TITLE = re.compile(r"^[ \t]*#+ *region file format", re.MULTILINE)
_DS9_SYSTEM = re.compile(rf"(?:^|;) *(?:{'|'.join(DS9_FRAMES)}|{DS9_IMAGE_SYSTEMS.pattern}) *(?:;|$)", re.MULTILINE)
_DS9_NAMES = (
    "circle|annulus|ellipse|box|rotbox|polygon|[ceb]?panda|pie|sector|field|"
    "point|line|vector|text|ruler|compass|projection|segment"
)
# mangle's headers have brackets too, but after an id, or with a label such as "caps" before the first comma.
_DS9_BRACKETED = re.compile(rf"(?:^|;) *[-+!]? *(?:{_DS9_NAMES}) *\([-+.\d:hmsdepi ]*[,)'\"]", re.MULTILINE)
_CRTF_SHAPE = re.compile(r"^[-+]? *(?:ann +)?(?:circle|annulus|ellipse|(?:center|rot)?box|poly) *\[\[", re.MULTILINE)
_FLAT_GEOMETRY = re.compile(rf'\b(?:multi)?polygon *\(\(+ *{_NUMBER} +{_NUMBER} *,|"coordinates" *: *\[')
_STCS_SYSTEM = r"(?: +(?:fillfactor \S+|[a-z]\S*))"
_STCS_CERTAIN = re.compile(
    rf"(?:time(?:interval)?|starttime|stoptime) .*\s(?:circle|polygon|box|ellipse|union|positioninterval|allsky)\b"
    rf"|(?:union|intersection|difference|not){_STCS_SYSTEM}{{0,4}}\s*\(\s*"
    r"(?:circle|polygon|box|ellipse|convex|not|union|inter|diff|allsky|position|range)"
    rf"|(?:polygon|circle){_STCS_SYSTEM}{{1,4}}(?: +{_NUMBER}){{3}}"
    rf"|(?:box|ellipse|convex|positioninterval|range){_STCS_SYSTEM}{{0,4}}(?: +{_NUMBER}){{4}}"
    rf"|polygon(?: +{_NUMBER}){{6}}|polygon +(?:icrs|fk[45]|j2000|galactic)$|allsky(?: +\w+)?\Z",
    re.MULTILINE,
)
_ADQL = re.compile(r"^(?:circle|polygon|box|region) *\( *(?:'|null\b|point *\()", re.MULTILINE)
_STCS_BARE_CIRCLE = re.compile(rf"circle(?: +{_NUMBER}){{3}}(?: |$)")
_MANGLE_CIRCLE_HEADER = re.compile(rf"circle +(\d+) +\d+ +{_NUMBER}")


def is_healsparse_of_library(path: PathLike) -> bool:
    """Say whether this is a healsparse map in Parquet or HDF5, which that package itself must read."""
    if not os.path.isfile(path):
        return os.path.isfile(os.path.join(path, "_coverage.parquet"))
    try:
        with open(path, "rb") as file:
            return file.read(4) == b"\x89HDF" and b"cov_index_map" in file.read(_SNIFFED_SIZE)
    except OSError:
        return False


def format_of_text(source: OpenFile) -> str:
    """Return "moc", "ds9", "crtf", "stcs" or, for whatever else, "mangle"."""
    if source.head.startswith((b"PAR1", b"\x89HDF", b"<?xml", b"# %ECSV")):
        raise InputError(source.name, None, f"is a table; {TABLE_ADVICE}")
    text = plain(source.head[:_SNIFFED_SIZE].decode(wide_encoding(source.head) or "utf-8-sig", "replace"))
    lines = [line.partition("#")[0].strip() for line in text.replace("\t", " ").splitlines()]
    lines = [line[1:-1] if line[:1] == line[-1:] == '"' else line for line in lines]  # as a CSV file may quote them
    lines = [line for line in lines if line and line.lower() != "s_region"][:_SNIFFED_LINES]
    text, body = text.lower().replace("\r", "\n"), "\n".join(lines).lower()
    if text.lstrip().startswith("#crtf") or _CRTF_SHAPE.search(body):
        return "crtf"
    if _DS9_TITLE.search(text):
        return "ds9"
    if _FLAT_GEOMETRY.search(body):
        cause = "is WKT or GeoJSON, whose edges are straight on a flat map; write its outlines as STC-S or as vertices"
        raise InputError(source.name, None, cause)
    if _TEXT_MOC.match(body):
        return "moc"
    first_row = _ROW.search(body)
    above_rows = body[: first_row.start()] if first_row else body
    if _ADQL.search(body):
        return "stcs"
    if _DS9_BRACKETED.search(above_rows) or (not first_row and _DS9_SYSTEM.search(body)):
        return "ds9"
    if _STCS_CERTAIN.match(body):
        return "stcs"
    # Without rows, mangle's headers would each mean the whole sky.
    if not first_row and any(_STCS_CERTAIN.match(line.replace(",", " ")) for line in body.split("\n")):
        return "stcs"
    if not first_row and _are_stcs_circles(source.name, lines):
        return "stcs"
    return "mangle"


def _are_stcs_circles(name: str, lines: list[str]) -> bool:
    """Judge lines such as "circle 30 0 1" with no rows below: mangle's id, count and weight, or STC-S."""
    if not lines or not _STCS_BARE_CIRCLE.match(lines[0].lower()) or "(" in lines[0]:
        return False
    if not all(_STCS_BARE_CIRCLE.match(line.lower()) for line in lines):
        return False
    headers = [_MANGLE_CIRCLE_HEADER.fullmatch(line) for line in lines]
    if not all(headers):
        return True
    if any(header and int(header[1]) > 1 for header in headers):
        cause = "its lines were read as mangle's headers; if they are circles in STC-S, say `format: stcs`"
        warnings.warn(f"{name}: {cause}", MangleWarning, stacklevel=2)
    return False
