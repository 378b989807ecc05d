"""What Windows does otherwise, brought about on any system."""

import errno
import io
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import highspy
import pandapower as pp
import pytest
from feeders import feeder

import hcopt
from hcopt.cli import main, shell
from hcopt.numerics.highs import run_highs
from hcopt.runtime import files


@pytest.fixture
def grid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(feeder((0, 1, 1 + 1j, 9), loads={1: 0.1}), "grid.json")
    return "grid.json"


@pytest.fixture
def on_windows(monkeypatch):
    monkeypatch.setattr(files, "_WINDOWS", True)
    monkeypatch.setattr(files, "_WAITS_S", (0, 0))


def test_a_name_that_the_code_page_lacks_is_printed(grid, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), encoding="cp1252"))
    assert main(["init", grid, "--out", "Łódź.toml"]) == 0
    assert "\\u0141ód\\u017a.toml" in written.getvalue().decode("cp1252")


def test_a_closed_pipe_is_an_invalid_argument_on_windows_alone(monkeypatch):
    invalid = OSError(errno.EINVAL, "Invalid argument")
    for platform, expected in (("linux", False), ("win32", True)):
        monkeypatch.setattr(sys, "platform", platform)
        assert shell.is_closed_pipe(invalid) == expected
    assert not shell.is_closed_pipe(OSError(errno.EINVAL, "Invalid argument", "a?.json"))


def test_a_suggested_command_is_quoted_for_cmd(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert [shell.shell_word(text) for text in (r"C:\a.toml", r"C:\a b.toml")] == [r"C:\a.toml", r'"C:\a b.toml"']


def test_wildcards_that_the_shell_left_are_expanded(tmp_path):
    (folder := tmp_path / "[1]").mkdir()
    for name in ("b.toml", "a.toml", "c.json"):
        (folder / name).touch()
    found = shell.expand_wildcards([str(folder / "*.toml"), "example:ieee33-noon", "none-*.toml"])
    assert found == [str(folder / "a.toml"), str(folder / "b.toml"), "example:ieee33-noon", "none-*.toml"]


def test_a_drive_letter_is_not_taken_for_a_module(grid, capsys):
    assert main(["bench", grid, "--heuristic", r"C:\work\mine.py"]) == 2
    assert "name the function too" in capsys.readouterr().err


def test_an_input_under_another_name_is_not_overwritten(grid, capsys):
    Path("other-spelling.json").hardlink_to(grid)
    assert main(["screen", grid, "--out", "other-spelling.json"]) == 2
    assert "is an input" in capsys.readouterr().err


@pytest.mark.usefixtures("on_windows")
@pytest.mark.parametrize("denials", [2, 3])
def test_a_file_that_is_briefly_held_is_waited_for(tmp_path, monkeypatch, denials):
    replace, tries, path = Path.replace, [], tmp_path / "plan.json"

    def replace_when_free(draft, target):
        tries.append(draft)
        if len(tries) <= denials:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(draft, target)

    path.write_text("old")
    monkeypatch.setattr(Path, "replace", replace_when_free)
    if denials == 2:
        files.write_atomically(path, "new")
    else:
        with pytest.raises(hcopt.InputError, match="open in another program"):
            files.write_atomically(path, "new")
    assert (path.read_text(), list(tmp_path.iterdir())) == ("new" if denials == 2 else "old", [path])


@pytest.mark.usefixtures("on_windows")
def test_what_windows_will_not_write_is_refused_before_the_work(tmp_path, monkeypatch):
    def deny(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    (tmp_path / "map.csv").touch()
    files.require_writable(tmp_path / "map.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["map.csv"]
    monkeypatch.setattr(Path, "open", deny)
    for name, cause in (("map.csv", "open in another"), ("new.csv", "permission denied"), ("12:00.csv", "allows no :")):
        with pytest.raises(hcopt.InputError, match=cause):
            files.require_writable(tmp_path / name)
    with monkeypatch.context() as patch, pytest.raises(hcopt.InputError, match="there is no drive"):
        patch.setattr(Path, "exists", lambda _: False)
        files.require_writable(tmp_path / "new.csv")


def test_a_thread_keeps_no_highs_scheduler():
    def scheduler_threads_after(run):
        model = highspy.Highs()
        model.silent()
        model.addVar(0, 1)
        run(model)
        assert model.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return highspy.Highs.getThreadSchedulerNumThreads()

    with ThreadPoolExecutor(1) as thread:
        counts = list(thread.map(scheduler_threads_after, (highspy.Highs.run, run_highs)))
    assert counts[0] > 0 == counts[1]
