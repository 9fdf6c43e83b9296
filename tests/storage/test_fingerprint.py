import os

import pytest

from streamlev.storage.fingerprint import fingerprint
from streamlev.storage.workspace import open_workspace


@pytest.mark.parametrize("name", ["folder", "folder/file"])
def test_a_fingerprint_follows_changes_and_not_moves(tmp_path, name):
    (tmp_path / "a/folder").mkdir(parents=True)
    (tmp_path / "a/folder/file").write_text("one")
    os.utime(tmp_path / "a/folder/file", (1, 1))
    before = fingerprint(tmp_path / "a" / name)
    (tmp_path / "a").rename(tmp_path / "b")
    with open_workspace(tmp_path / "b/folder") as workspace:
        workspace.save("state", 1)
        assert fingerprint(tmp_path / "b" / name) == before
    (tmp_path / "b/folder/file").write_text("two")
    assert fingerprint(tmp_path / "b" / name) != before


def test_files_of_one_size_and_date_are_told_apart(tmp_path):
    for name in "ab":
        (tmp_path / name).write_text(name)
        os.utime(tmp_path / name, (1, 1))
    assert fingerprint(tmp_path / "a") != fingerprint(tmp_path / "b")


@pytest.mark.parametrize("scheme", ["", "file://"])
def test_a_linked_folder_counts_and_a_loop_of_links_ends(tmp_path, scheme):
    for name in ("store", "elsewhere"):
        (tmp_path / name).mkdir()
    (tmp_path / "elsewhere/chunk").write_text("one")
    (tmp_path / "store/0").symlink_to("../elsewhere")
    (tmp_path / "elsewhere/up").symlink_to("../store")
    before = fingerprint(f"{scheme}{tmp_path}/store")
    (tmp_path / "elsewhere/chunk").write_text("three")
    assert fingerprint(f"{scheme}{tmp_path}/store") != before
