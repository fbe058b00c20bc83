from pathlib import Path

import pytest

from jaxmfgp._cli.main import main


@pytest.fixture
def campaign(tmp_path, monkeypatch, capsys):
    """Runs an action on a TOML file of this text, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def campaign(text, action, *arguments, status=0):
        Path("wing.toml").write_text(text)
        assert main(["campaign", action, "wing.toml", *arguments]) == status
        return capsys.readouterr()[bool(status)]

    return campaign
