import shutil
import sys

import pytest

from manglecore.config.load import from_mapping
from manglecore.errors import InputError
from manglecore.weights.function_key import function_inputs
from manglecore.weights.user_function import load_function


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    return write


def key(folder, **keys):
    content = {"name": "x", "layers": [{"circle": [0, 0, 1]}], "weight": {"function": "w.py:f", **keys}}
    return function_inputs(from_mapping(content, folder)).key


RETURN = "def f(ra, dec):\n    return scale.K\n"
ELSEWHERE = "import sys; sys.path.insert(0, '../lib')"


@pytest.mark.parametrize(
    ("source", "module"),
    [
        (f"import scale\n{RETURN}", "survey/scale.py"),
        (f"from package import scale\n{RETURN}", "survey/package/scale.py"),
        (f"from tools import scale\n{RETURN}", "on_path/tools/deep/scale.py"),
        (f"import scale\n{RETURN}", "on_path/scale.py"),
        (f"import scale\n{RETURN}", "site-packages/scale.py"),
        (f"{ELSEWHERE}\nimport scale\n{RETURN}", "lib/scale.py"),
        (f"def f(ra, dec):\n    {ELSEWHERE}\n    import scale\n    return scale.K\n", "lib/scale.py"),
        (f"import runpy, types\nscale = types.SimpleNamespace(**runpy.run_path('../k.py'))\n{RETURN}", "k.py"),
    ],
    ids=["beside", "namespace", "relative", "pythonpath", "site", "sys.path", "in the call", "runpy"],
)
def test_an_edit_to_any_imported_module_is_seen(write, tmp_path, source, module):
    sys.path += [str(tmp_path / "on_path"), str(tmp_path / "site-packages")]
    write("survey/w.py", source)
    write("on_path/tools/__init__.py", "from .deep import scale\n")
    keys = []
    for k, comment in (2, ""), (3, ""), (3, "# a remark"):
        write(module, f"K = {k} {comment}\n")
        keys.append(key(tmp_path / "survey"))
    assert keys[0] != keys[1] == keys[2]
    if "site" not in module:
        for k in (4, 5):
            write(module, f"K = {k}\n")
            assert load_function("w.py:f", tmp_path / "survey")(0, 0) == k


def test_the_key_follows_data_and_versions_but_not_the_folder(write, tmp_path):
    sys.path.append(str(tmp_path / "site-packages"))
    write("site-packages/scale/__init__.py", "K = 1\n")
    write("site-packages/scaling-1.0.dist-info/RECORD", "scale/__init__.py,,\n")
    write("a/w.py", f"import scale\n{RETURN}")
    write("a/k.txt", "1")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    first = key(tmp_path / "a", data="k.txt")
    assert key(tmp_path / "b", data="k.txt") == first
    write("b/k.txt", "2")
    assert key(tmp_path / "b", data="k.txt") != first
    (tmp_path / "site-packages/scaling-1.0.dist-info").rename(tmp_path / "site-packages/scaling-1.1.dist-info")
    assert key(tmp_path / "a", data="k.txt") != first


def test_a_function_finds_its_data_from_the_configs_folder(write, tmp_path):
    write("w.py", "import pathlib\ndef f(ra, dec):\n    return pathlib.Path('k.txt').read_text()\n")
    write("k.txt", "10")
    assert load_function("w.py:f", tmp_path)(0, 0) == "10"


def test_a_weight_file_that_fails_to_load_gives_its_line(write, tmp_path):
    write("w.py", "x = 1\ny = x / 0\n")
    with pytest.raises(InputError, match=r"w.py:2: .*`f`.*ZeroDivisionError"):
        load_function("w.py:f", tmp_path)
