"""Windows, as far as its behaviour can be simulated here."""

import os
import subprocess
from pathlib import Path

import pytest
from helpers import clinic

import dissd
from dissd.results import folder
from dissd.support import files, platform
from dissd.transport.identity.keys import create_key


@pytest.fixture
def windows(monkeypatch):
    for module in (platform, files, folder):
        monkeypatch.setattr(module, "is_windows", lambda: True)


def deny(monkeypatch, method, name):
    original = getattr(Path, method)

    def denied(self, *arguments, **keywords):
        if name in (self.name, getattr(arguments[0], "name", None)):
            raise PermissionError(13, "Access is denied")
        return original(self, *arguments, **keywords)

    monkeypatch.setattr(Path, method, denied)


@pytest.mark.parametrize("noticed", ["open", "replace"], ids=["at the start", "at the end"])
def test_a_table_that_is_open_in_excel_leaves_one_model(noticed, windows, monkeypatch, tmp_path):
    first, second = (
        dissd.fit(clinic(), site_column="site", formula=f"y ~ {x}") for x in ("age", "dose")
    )
    before = {path: path.read_bytes() for path in first.write(tmp_path)}
    with monkeypatch.context() as patch:
        deny(patch, noticed, "coefficients.csv")
        with pytest.raises(dissd.InputError, match=r"coefficients.csv.*Excel"):
            second.write(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_folder_without_permission_is_tried_once(monkeypatch, tmp_path):
    tries = []

    def denied(path, *_):
        tries.append(path)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "open", denied)
    with pytest.raises(dissd.InputError, match="access is denied"):
        folder.check_folder(tmp_path)
    assert len(tries) == 1


@pytest.mark.parametrize("status", [0, 5])
def test_a_key_is_protected_before_it_is_written(status, windows, monkeypatch, tmp_path):
    calls = []

    def icacls(command, **_):
        calls.append((command[0], Path(command[1]).stat().st_size, *command[2:4]))
        return subprocess.CompletedProcess(command, status)

    monkeypatch.setattr(subprocess, "run", icacls)
    if status:
        with pytest.raises(dissd.InputError, match="NTFS"):
            create_key(tmp_path / "site.key")
        assert not list(tmp_path.iterdir())
    else:
        create_key(tmp_path / "site.key")
    assert calls == [("icacls", 0, "/inheritance:r", "/grant:r")]


def test_printed_commands_suit_powershell(windows):
    paths = (r"C:\a\site.toml", r"St Mary's\site.toml", r"$x's\site.toml")
    words = [r"C:\a\site.toml", '"St Mary\'s\\site.toml"', r"'$x''s\site.toml'"]
    assert list(map(platform.shell_word, paths)) == words
