import hypothesis
import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest

import dafw

mpl.use("agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def tidy():
    yield
    dafw.set_threads(None)
    plt.close("all")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in a scratch folder, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            dafw.main([str(argument) for argument in arguments])
        return stopped.value.code, *capsys.readouterr()

    return run
