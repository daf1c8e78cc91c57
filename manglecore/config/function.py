"""Check the name of a weight function, and its file, without running anything."""

import ast
from pathlib import Path

from manglecore.errors import InputError, MangleError
from manglecore.spelling import nearest


def split_function(spec: str) -> tuple[str, str]:
    """Split the value of `weight.function` into the file and the function's name.

    >>> split_function("weights.py:completeness")
    ('weights.py', 'completeness')
    """
    file, _, name = spec.rpartition(":")
    if not file.strip() or not name.strip().isidentifier():
        raise MangleError(f"`{spec}` does not name a function; write it as file.py:function")
    return file.strip(), name.strip()


def check_function(path: Path, name: str) -> None:
    """Check that a file is valid Python and may define `name`."""
    nodes = list(ast.walk(parsed_source(path)))
    functions = [node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    imported = [node.asname or node.name for node in nodes if isinstance(node, ast.alias)]
    variables = [node.id for node in nodes if isinstance(node, ast.Name)]
    if name not in functions + imported + variables and "*" not in imported:
        raise no_such_function(path, name, functions)


def parsed_source(path: Path) -> ast.Module:
    try:
        return ast.parse(path.read_bytes(), path)
    except (SyntaxError, ValueError) as error:
        cause = f"this is not valid Python: {getattr(error, 'msg', error)}"
        raise InputError(path, getattr(error, "lineno", None), cause) from None


def no_such_function(path: Path, name: str, functions: list[str]) -> InputError:
    advice = f"; did you mean `{nearest(name, functions, 0)}`?" if functions else ""
    return InputError(path, None, f"there is no function `{name}`{advice}")
