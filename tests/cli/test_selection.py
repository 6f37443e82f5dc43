from pathlib import Path
from unittest.mock import Mock

from support import network_of, row_of_sites

from enaam.cli.live.selection import state_folder


def test_an_account_with_no_home_can_name_its_state_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("XDG_STATE_HOME", raising=False)
    monkeypatch.setattr(Path, "home", Mock(side_effect=RuntimeError))
    assert state_folder(tmp_path, network_of(row_of_sites(1))) == tmp_path
