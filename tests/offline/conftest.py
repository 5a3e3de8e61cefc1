import shutil
from pathlib import Path

import pytest
import xarray as xr

from restarts import MEMBERS, contents, write_imitations


@pytest.fixture(scope="session")
def imitations(tmp_path_factory):
    folder = tmp_path_factory.mktemp("imitations")
    write_imitations(folder)
    return folder


@pytest.fixture
def imitate(imitations, tmp_path, monkeypatch):
    """Puts one ensemble of make_restarts.py in the current folder."""
    monkeypatch.chdir(tmp_path)
    return lambda kind: shutil.copytree(imitations / kind, tmp_path, dirs_exist_ok=True)


@pytest.fixture
def analyse_restarts(command):
    """Analyses into the folder `out`, with every row used and the inputs intact, and returns all that was said."""

    def run(*options, members=MEMBERS):
        before = contents(".")
        status, shown, errors = command("analyse", *members, *options, "-o", "out")
        assert status == 0, errors
        assert (xr.load_dataset("out/statistics.nc").status == "used").all()
        assert all(path.read_bytes() == held for path, held in before.items() if path.parts[0] != "out")
        return shown + errors

    return run


@pytest.fixture
def refused(command):
    """Returns the error of an analysis that must fail and leave nothing."""

    def run(*options, members=MEMBERS):
        status, _, errors = command("analyse", *members, *options, "-o", "out")
        assert status == 2, errors
        assert "Traceback" not in errors
        assert not Path("out").exists()
        return errors

    return run
