import os
import stat
from unittest.mock import Mock

import pytest

from enaam.scenario.files import write_atomically


@pytest.fixture
def path(tmp_path):
    (tmp_path / "record").write_bytes(b"the old content")
    return tmp_path / "record"


def test_a_reader_keeps_the_old_content_and_no_draft_is_left(path):
    with path.open("rb") as reader:
        write_atomically(path, b"new")
        assert reader.read() == b"the old content"
    assert path.read_bytes() == b"new"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_a_write_that_fails_leaves_the_old_content_and_no_draft(path, monkeypatch, call, error):
    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(os, call, Mock(side_effect=error))
        write_atomically(path, b"new", durable=True)
    assert path.read_bytes() == b"the old content"
    assert list(path.parent.iterdir()) == [path]


def test_two_writers_do_not_share_a_draft(path, monkeypatch):
    def interrupt(_):
        monkeypatch.undo()
        write_atomically(path, b"the second to begin")

    monkeypatch.setattr(os, "fsync", interrupt)
    write_atomically(path, b"the last to end", durable=True)
    assert path.read_bytes() == b"the last to end"


def test_a_durable_write_syncs_all_data_before_the_swap_and_the_folder_after(path, monkeypatch):
    synced = []

    def note(descriptor):
        found = os.fstat(descriptor)
        what = "folder" if os.path.samestat(found, path.parent.stat()) else found.st_size
        synced.append((what, path.read_bytes()))

    monkeypatch.setattr(os, "fsync", note)
    write_atomically(path, b"quick")
    assert synced == []
    write_atomically(path, b"new", durable=True)
    assert synced == [(3, b"quick"), ("folder", b"new")]


@pytest.mark.parametrize(("private", "mode"), [(False, 0o664), (True, 0o600)])
def test_only_a_private_file_is_closed_to_others(path, private, mode):
    before = os.umask(0o002)
    try:
        write_atomically(path, b"new", private=private)
    finally:
        os.umask(before)
    assert stat.S_IMODE(path.stat().st_mode) == mode


def test_root_gives_a_private_file_back_to_its_owner(path, monkeypatch):
    if os.geteuid() == 0:
        os.chown(path, 1234, 5678)
    owner, give = (path.stat().st_uid, path.stat().st_gid), Mock(wraps=os.fchown)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(os, "fchown", give)
    write_atomically(path, b"new", private=True)
    write_atomically(path.with_name("first"), b"new", private=True)
    give.assert_called_once()
    assert (path.stat().st_uid, path.stat().st_gid) == owner
