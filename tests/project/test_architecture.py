import ast
import re
from pathlib import Path

import manglecore as mc
from manglecore._runtime import kernel_cache

PACKAGE = Path(mc.__file__).parent
# A module may import from its own line and those below. Whatever is not listed is at the bottom.
ORDER = [
    "__init__ __main__",
    "cli",
    "pipeline",
    "survey",
    "report",
    "operations",
    "mask",
    "catalogues maps",
    "config",
    "weights",
    "formats",
    "verify",
    "resolve",
    "measure",
    "formulas",
    "coordinates",
    "geometry",
]
ALLOWED = {("mask", "report")}  # Mask.plot, inside the method


def level(name):
    return next((k for k, names in enumerate(ORDER) if name in names.split()), len(ORDER))


def test_imports_point_one_way():
    upward = set()
    for path in PACKAGE.rglob("*.py"):
        home = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = [(prefix + alias.name).split(".") for alias in node.names]
                upward |= {
                    (home, name[1])
                    for name in names
                    if name[0] == "manglecore" and name[1:] and level(name[1]) < level(home)
                }
    assert upward == ALLOWED


def test_every_public_name_is_documented():
    manual = (PACKAGE.parent / "docs" / "python.md").read_text()
    members = {name: getattr(mc.Mask, name) for name in dir(mc.Mask) if not name.startswith("_")}
    for name, thing in ({name: getattr(mc, name) for name in mc.__all__} | members).items():
        assert thing.__doc__, name
        assert re.search(rf"\.{name}\b", manual), name


def test_the_kernel_cache_sees_every_import():
    for path in PACKAGE.rglob("*.py"):
        source = path.read_text()
        imports = [node for node in ast.parse(source).body if isinstance(node, ast.Import | ast.ImportFrom)]
        names = {f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for node in imports for alias in node.names}
        names |= {node.module for node in imports if isinstance(node, ast.ImportFrom)}
        if "@kernel" in source or "@inner" in source:
            assert {name for name in names if name.startswith("manglecore")} <= set(
                kernel_cache.imported_names(source)
            ), path
