import errno
import os
import textwrap
from pathlib import Path

import pytest

from streamlev.errors import InputError, StreamlevError
from streamlev.storage.destination import staged_output
from tests.support.command import run_python
from tests.support.jobs import names_in


def write(target, text="new", *, sources=(), overwrite=False, meanwhile=lambda: None):
    with staged_output(target, sources=sources, overwrite=overwrite) as path:
        path.write_text(text)
        meanwhile()


def check_target(target, **rules):
    with staged_output(target, **rules):
        pytest.fail("it was not refused")


def fail_with(error):
    def fail():
        raise error

    return fail


@pytest.mark.parametrize("name", ["a.mp4", "-x 100%é.mp4", "n" * 251 + ".mp4"])
def test_the_output_appears_only_at_the_end_and_alone(tmp_path, name):
    with staged_output(tmp_path / name, sources=[], overwrite=False) as path:
        assert path.suffix == ".mp4"
        path.write_text("new")
        assert not (tmp_path / name).exists()
    assert (tmp_path / name).read_text() == "new"
    assert names_in(tmp_path) == [name]


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_failure_keeps_the_old_output_and_leaves_nothing(tmp_path, error):
    write(tmp_path / "a", "old")
    with pytest.raises(error):
        write(tmp_path / "a", overwrite=True, meanwhile=fail_with(error))
    assert (tmp_path / "a").read_text() == "old"
    assert names_in(tmp_path) == ["a"]


def test_only_overwrite_replaces_and_a_private_file_stays_private(tmp_path):
    write(target := tmp_path / "a", "old")
    target.chmod(0o600)
    with pytest.raises(InputError, match="--overwrite"):
        write(target)
    write(target, overwrite=True)
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_link_is_written_through(tmp_path):
    write(tmp_path / "real", "old")
    (tmp_path / "link").symlink_to("real")
    write(tmp_path / "link", overwrite=True)
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "new"


@pytest.mark.parametrize(
    ("target", "source", "relation"),
    [
        ("folder/in", "folder/in", "is"),
        ("folder/../folder/in", "folder/in", "is"),
        ("soft", "folder/in", "is"),
        ("hard", "folder/in", "is"),
        ("folder", "soft", "holds"),
        ("alias/new", "folder", "lies inside"),
        ("folder", "file://{}/folder", "is"),
        ("folder", "simplecache::file://{}/alias/", "is"),
        ("folder", "view", "holds"),
    ],
)
def test_an_input_is_safe_by_any_name(tmp_path, monkeypatch, target, source, relation):
    monkeypatch.chdir(tmp_path)
    Path("folder").mkdir()
    Path("folder/in").write_text("precious")
    Path("soft").symlink_to("folder/in")
    Path("hard").hardlink_to("folder/in")
    Path("alias").symlink_to("folder")
    Path("view").mkdir()
    Path("view/0").symlink_to("../folder/in")
    source = source.format(tmp_path)
    with pytest.raises(InputError, match=f"{relation} the input"):
        check_target(target, sources=[source], overwrite=True, replaces_folder=True)


def write_folder(target, name, meanwhile=lambda: None):
    with staged_output(target, sources=[], overwrite=True, replaces_folder=True) as path:
        path.mkdir()
        (path / name).touch()
        meanwhile()


def test_a_folder_replaces_only_what_was_written_and_stays_private(tmp_path):
    write_folder(store := tmp_path / "store", "old")
    store.chmod(0o700)
    with pytest.raises(InputError, match="is a folder"):
        check_target(store, sources=[], overwrite=True)
    write_folder(store, "new")
    assert (names_in(tmp_path), names_in(store)[1:]) == (["store"], ["new"])
    assert store.stat().st_mode & 0o777 == 0o700
    with pytest.raises(StreamlevError, match=r"meanwhile.*'mine'"):
        write_folder(store, "newer", meanwhile=(store / "mine").touch)
    assert names_in(store)[1:] == ["mine", "new"]


def test_a_kill_between_the_two_renames_does_not_lose_the_old_folder(tmp_path):
    write_folder(store := tmp_path / "store", "old")
    die_halfway = f"""
        import os, sys
        from tests.storage.test_local_output import write_folder
        sys.addaudithook(lambda e, a: e == "os.rename" and a[1] == {str(store)!r} and os._exit(0))
        write_folder({str(store)!r}, "new")
    """
    run_python(textwrap.dedent(die_halfway))
    assert not store.exists()
    with pytest.raises(InputError, match="exists"):
        check_target(store, sources=[], overwrite=False, replaces_folder=True)
    assert "old" in names_in(store)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("missing/a", "no folder"),
        ("file/a", "no folder"),
        ("n" * 300, "too long"),
        ("pipe", "regular"),
    ],
)
def test_an_unusable_name_is_refused_at_once(tmp_path, name, cause):
    (tmp_path / "file").touch()
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match=cause):
        check_target(tmp_path / name, sources=[], overwrite=True)


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_a_read_only_folder_is_refused_at_once(tmp_path):
    tmp_path.chmod(0o555)
    with pytest.raises(InputError, match="Permission denied"):
        check_target(tmp_path / "a", sources=[], overwrite=False)


def test_a_second_run_is_refused_and_does_not_disturb_the_first(tmp_path):
    def second_run():
        with pytest.raises(InputError, match="another run"):
            write(tmp_path / "a", "second", overwrite=True)

    write(tmp_path / "a", "first", meanwhile=second_run)
    assert (tmp_path / "a").read_text() == "first"


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(StreamlevError, match="meanwhile"):
        write(tmp_path / "a", meanwhile=lambda: (tmp_path / "a").write_text("theirs"))
    assert (tmp_path / "a").read_text() == "theirs"
    assert names_in(tmp_path) == ["a"]


def test_a_full_disk_names_the_output(tmp_path):
    with pytest.raises(StreamlevError, match=r"a\.mp4: no space left"):
        write(tmp_path / "a.mp4", meanwhile=fail_with(OSError(errno.ENOSPC, "full")))
    assert names_in(tmp_path) == []
