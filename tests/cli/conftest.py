import pytest


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The empty folder in which a command runs."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def refusal(cli, folder):
    """The message for a command line that must give status 2, print no answer and write nothing."""

    def run(line):
        done = cli(*line.split())
        assert (done.status, done.out) == (2, "") and not list(folder.iterdir())
        return done.err

    return run
