import pytest

from manglecore._runtime.files import replacing


def test_a_replaced_file_keeps_its_permissions(tmp_path):
    target = tmp_path / ("x" * 250 + ".ply")
    target.write_text("old")
    target.chmod(0o640)
    with replacing(target) as scratch:
        scratch.write_text("new")
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)
    assert list(tmp_path.iterdir()) == [target]


def test_a_read_only_file_is_not_replaced(tmp_path):
    target = tmp_path / "mask.ply"
    target.write_text("old")
    target.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"), replacing(target) as scratch:
        scratch.write_text("new")
    assert target.read_text() == "old"
