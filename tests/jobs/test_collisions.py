"""Runs that meet another run, a torn journal, a link, a full disk or a file that is held open."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from command_line import blocks, contents, picture, pixels_of, tvdenoise

from tvdenoise import write
from tvdenoise.io import locked, sweep_temporaries
from tvdenoise.jobs import Choices, denoise_file
from tvdenoise.jobs.batch import run_batch, scan

posix = pytest.mark.skipif(os.name != "posix", reason="needs links and signals")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tvdenoise.io._atomic._RENAME_PAUSES", (0, 0))


def test_a_second_batch_into_one_output_is_refused():
    picture("in/a.png"), picture("other/a.png", seed=1)
    errors = []

    def second(_):
        errors.append(tvdenoise("batch", "other", "out", "--overwrite", status=1).err)

    report = run_batch(scan(Path("in"), Path("out")), Choices({"weight": 9.0}), callback=second)
    assert report.counts["done"] == 1
    assert set(errors) == {"error: out: another run is writing it; wait, or name another output\n"}
    assert sorted(contents("out")) == [".tvdenoise-journal", "a.png", "tvdenoise-report.json"]


def test_runs_share_a_folder_but_never_an_output():
    picture("a.png"), picture("b.png"), Path("out").mkdir()
    errors = []

    def second(_):
        errors.append(tvdenoise("denoise", "b.png", "out/a.png", "--overwrite", status=1).err)
        tvdenoise("denoise", "b.png", "out", "--weight", 9, "--overwrite")

    denoise_file("a.png", "out", Choices({"weight": 9.0}), callback=second)
    assert errors and all("another run" in error for error in errors)
    assert sorted(contents("out")) == ["a.png", "b.png"]


@posix
def test_a_kill_frees_the_lock():
    code = "import pathlib, tvdenoise.io as io\nwith io.locked(pathlib.Path('a')): print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        with pytest.raises(FileExistsError, match="Another run"), locked(Path("a")):
            pass
        sweep_temporaries(".")
        assert len(contents()) == 1
        other.send_signal(signal.SIGKILL)
    with locked(Path("a")):
        assert len(contents()) == 1
    assert contents() == {}


@pytest.mark.parametrize(("lines", "cut"), [(3, 5), (3, 60), (2, 5), (1, 5)])
def test_a_torn_journal_resumes(lines, cut):
    picture("in/a.png")
    tvdenoise("batch", "in", "out", "--weight", 9)
    journal = Path("out/.tvdenoise-journal")
    journal.write_text("\n".join(journal.read_text().strip().splitlines()[:lines])[:-cut])
    assert tvdenoise("batch", "in", "out", "--weight", 9, "--json").json["counts"]["skipped"] == (lines == 3)


def test_anothers_file_under_the_reports_name_is_kept():
    picture("in/a.png"), Path("out").mkdir(), Path("out/tvdenoise-report.json").write_text("[1]")
    assert "--overwrite" in tvdenoise("batch", "in", "out", status=1).err


@posix
@pytest.mark.parametrize(
    "command",
    [
        "denoise in/a.png loop.png --overwrite",
        "denoise in/a.png loop.zarr",
        "denoise in/a.png loop/b.png",
        "denoise in/a.png b.png --residual loop.png",
        "batch in loop",
    ],
)
def test_a_link_to_itself_is_one_line(command):
    picture("in/a.png")
    for name in ("loop", "loop.png", "loop.zarr"):
        Path(name).symlink_to(name)
    error = tvdenoise(*command.split(), status=1).err
    assert error.startswith("error: loop") and error.endswith("leads back to itself\n")


def test_files_are_compared_and_not_their_names(monkeypatch):
    write("in.tif", blocks()), os.link("in.tif", "same.tif")
    assert (
        "both INPUT and --residual"
        in tvdenoise("denoise", "in.tif", "--residual", "same.tif", "--overwrite", status=2).err
    )
    monkeypatch.setattr("tvdenoise.jobs._names._IGNORES_CASE", True)
    assert (
        "both OUTPUT and --residual"
        in tvdenoise("denoise", "in.tif", "a.tif", "--residual", "A.tif", status=2).err
    )


def hold_open(monkeypatch, name, times):
    """As Windows does while another program has the file."""
    real, refusals = Path.replace, iter(range(times))

    def replace(old, new):
        if Path(new).name == name and next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied", str(old))
        return real(old, new)

    monkeypatch.setattr(Path, "replace", replace)


def test_a_rename_is_tried_again(monkeypatch):
    picture("a.png"), hold_open(monkeypatch, "b.png", 2)
    tvdenoise("denoise", "a.png", "b.png", "--weight", 9)
    assert sorted(contents()) == ["a.png", "b.png"]


def test_a_rename_that_fails_keeps_the_work(monkeypatch):
    noisy = picture("a.png")
    hold_open(monkeypatch, "b.png", 9)
    error = tvdenoise("denoise", "a.png", "b.png", "--weight", 0, status=1).err
    (kept,) = Path().glob("b_kept_*.png")
    assert error == f"error: b.png: access is denied; the work is kept as {kept}\n"
    assert (pixels_of(kept) == noisy).all()
    hold_open(monkeypatch, "c.hdr", 9)
    tvdenoise("denoise", "a.png", "c.img", "--weight", 0, status=1)
    assert sorted(path.suffix for path in Path().glob("c_kept_*")) == [".hdr", ".img"]


def test_a_full_disk_by_blocks_names_the_folder(monkeypatch):
    def fill(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    write("a.npy", blocks())
    monkeypatch.setattr("tvdenoise.blocks._run.copy_in", fill)
    monkeypatch.setattr("tvdenoise.jobs._input.Input.needs_blocks", lambda _: True)
    error = tvdenoise("denoise", "a.npy", "b.npy", "--weight", 9, status=1).err
    assert "b.npy.partial: no space left on device; make room, and the same command resumes" in error
