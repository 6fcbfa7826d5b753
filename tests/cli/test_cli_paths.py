"""The command never writes over its input, and replaces its own files together or not at all."""

import errno
import os
import stat
from pathlib import Path

import pytest

import varma
from varma.cli import main

FIT = "fit data.csv --order 1,0 "
posix = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and permission bits")


@pytest.fixture(autouse=True)
def _home(tmp_path, y, monkeypatch):
    """Work in the home folder, which holds data.csv and a fit to all but its last rows."""
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr("varma.cli.output.chart", lambda _: os.urandom(8))
    y.to_csv("data.csv")
    varma.fit(varma.read_table("data.csv")[:-2], order=(1, 0)).save("fit")


def run(command):
    return main(command.split())


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@posix
@pytest.mark.parametrize(
    "command",
    [
        "fit ~/data.csv --save data.csv",
        "fit data.csv --save ~/data.csv",
        "fit data.csv --save soft",
        "fit soft --save hard",
        "fit data.csv --output linked",
        "fit ~/linked/residuals.csv --output linked",
        "fit data.csv --output ~/new.xlsx --save new.xlsx",
        "fit data.csv --output new --save ~/new/summary.txt",
        "fit data.csv --output new/deeper --save new",
        "fit data.csv --output twins",
        "fit data.csv --output ~/data.csv",
        "update fit ~/data.csv --save data.csv --overwrite",
        "update fit data.csv --save ~/hard --overwrite",
        "update ~/fit data.csv --output book.xlsx --overwrite",
    ],
)
def test_paths_that_coincide_are_refused_and_nothing_changes(command, capsys):
    for folder in ("linked", "twins"):
        os.mkdir(folder)
    os.link("data.csv", "hard")
    os.symlink("data.csv", "soft")
    os.symlink("fit", "book.xlsx")
    os.symlink("../data.csv", "linked/residuals.csv")
    os.symlink("residuals.csv", "twins/parameters.csv")
    before = contents()
    assert run(command) == 2
    assert contents() == before
    assert capsys.readouterr().err.startswith(("varma: error: --save", "varma: error: --output"))


def test_a_tilde_is_the_home_folder_in_every_path_unless_it_follows_a_dot():
    assert run("update ~/fit ~/data.csv --output ~/out --save ~/out/fit") == 0
    assert {"fit", "summary.txt"} <= set(os.listdir("out"))
    assert not Path("~").exists()
    os.mkdir("~")
    assert run(FIT + "--save ./~/data.csv") == 0
    assert varma.load("./~/data.csv").n_valid == len(varma.read_table("data.csv"))


def test_a_folder_holds_one_run_and_the_users_own_files():
    assert run("update fit data.csv --output out") == 0
    Path("out/notes.txt").write_text("mine")
    Path("out/nowcast.csv").write_text("date,mine")
    assert run(FIT + "--output out") == 0
    assert run(FIT + "--output fresh") == 0
    assert set(os.listdir("out")) == {*os.listdir("fresh"), "notes.txt", "nowcast.csv"}


def test_an_earlier_table_stays_if_it_is_the_data():
    varma.fit(varma.read_table("data.csv")[:50], order=(1, 0)).save("fit")
    assert run("update fit data.csv --output out") == 0
    assert run("fit out/releases.csv --order 1,0 --output out") == 0
    assert Path("out/releases.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("function", ["fsync", "replace"])
@pytest.mark.parametrize("failing", [1, 3, 5])
@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EACCES, None])
def test_a_failure_at_any_file_changes_none(function, failing, code, monkeypatch, capsys):
    assert run("update fit data.csv --output out --save out/fit") == 0
    os.remove("out/parameters.csv")
    before, real, calls = contents(), getattr(os, function), []

    def fail(*arguments):
        calls.append(arguments)
        if len(calls) == failing:
            raise OSError(code, os.strerror(code)) if code else KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(os, function, fail)
    assert run(FIT + "--output out --save out/fit") == (2 if code else 130)
    assert contents() == before
    message = capsys.readouterr().err
    assert not code or f"Cannot write out{os.sep}" in message
    assert not code or failing < 5 or f"{Path('out/fit')}: {os.strerror(code)}" in message


@posix
def test_replaced_files_keep_their_permissions_and_links(fit):
    os.symlink("fit", "link")
    commands = [FIT + "--output out --save link", FIT + "--output a.xlsx --overwrite"]
    modes = {"fit": 0o600, "a.xlsx": 0o664, "out/residuals.csv": 0o640}
    assert list(map(run, commands)) == [0, 0]
    for name, mode in modes.items():
        os.chmod(name, mode)
        os.utime(name, (0, 0))
    assert list(map(run, commands)) == [0, 0]
    fit.save("link")
    assert {name: stat.S_IMODE(os.stat(name).st_mode) for name in modes} == modes
    assert all(os.stat(name).st_mtime > 0 for name in modes)
    assert os.path.islink("link")


def test_a_read_only_file_is_refused_before_the_fit(fit, monkeypatch, capsys):
    monkeypatch.setattr(os, "access", lambda *_: False)  # an administrator may write to any file
    monkeypatch.delattr("varma.fitting.fit_varma.fit")
    assert run(FIT + "--save fit") == 2
    assert "fit: it is read-only" in capsys.readouterr().err
    with pytest.raises(varma.DataError, match="read-only"):
        fit.save("fit")


@posix
def test_a_pipe_is_written_to_and_not_replaced():
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        varma.load("fit").save("pipe")
        assert varma.load(reader).summary() == varma.load("fit").summary()
