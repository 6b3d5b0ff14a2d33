"""A batch counts the files that it passes over, and with --copy-others makes a whole tree."""

import os
from pathlib import Path

import pytest
from command_line import blocks, contents, picture, tvdenoise
from format_samples import dicom_series

from tvdenoise import write

OTHERS = [".bidsignore", "dataset_description.json", "sub-1/func/events.tsv"]
IMAGES = ["sub-1/anat/T1w.nii", "sub-1/func/bold.nii"]


def batch(*flags, status=0):
    return tvdenoise("batch", "in", "out", "-r", "--weight", 9, "--json", *flags, status=status)


def copies(*flags, status=0):
    found = batch("--copy-others", *flags, status=status).json["copies"]
    return {Path(one["output"]).relative_to("out").as_posix(): one["status"] for one in found}


@pytest.fixture
def bids():
    for name in IMAGES:
        write(Path("in", name), blocks((6, 6, 4)).astype("f4"))
    for name in (*OTHERS, ".DS_Store"):
        Path("in", name).write_text(name)
    Path("in/sub-1/anat/T1w.json").write_text("{}")


def test_files_passed_over_are_counted(bids):
    ran = batch("--pattern", "*T1w*")
    assert (ran.json["passed_over"], ran.json["copies"]) == (4, [])
    assert "1 done, 4 other files passed over" in ran.err and "--copy-others" in ran.err


def test_the_tree_is_whole_and_copying_resumes(bids):
    assert copies("--dry-run") == dict.fromkeys(OTHERS, "pending") and not Path("out").exists()
    ran = batch("--copy-others")
    assert "2 done, 3 other files copied in" in ran.err and ran.json["passed_over"] == 0
    before, after = contents("in"), contents("out")
    assert before.keys() ^ after.keys() == {".DS_Store", ".tvdenoise-journal", "tvdenoise-report.json"}
    assert all(before[name] == after[name] for name in OTHERS)
    assert copies() == dict.fromkeys(OTHERS, "skipped")
    Path("in", OTHERS[1]).write_text("changed"), Path("out", OTHERS[2]).unlink()
    assert list(copies().values()) == ["skipped", "done", "done"]
    assert Path("out", OTHERS[1]).read_text() == "changed"


def test_a_copy_replaces_neither_an_edit_nor_a_denoised_image(bids):
    assert copies("--pattern", "*T1w*")[IMAGES[1]] == "done"
    denoised = Path("out", IMAGES[0]).read_bytes()
    Path("out", OTHERS[1]).write_text("mine")
    assert copies("--pattern", "*bold*", status=1)[OTHERS[1]] == "failed"
    assert contents("out")[IMAGES[1]] != contents("in")[IMAGES[1]]
    assert copies("--pattern", "*bold*", "--overwrite")[OTHERS[1]] == "done"
    assert Path("out", IMAGES[0]).read_bytes() == denoised


def test_copies_may_share_the_folder_of_a_series():
    Path("in/t1/docs").mkdir(parents=True)
    dicom_series(Path("in/t1"), blocks((3, 8, 8)).astype("u2"))
    Path("in/t1/notes.txt").write_text("a"), Path("in/t1/docs/form.txt").write_text("b")
    for strength, status in (
        (1, "done"),
        (1, "skipped"),
        *((n, "done") for n in range(2, 6)),
        (5, "skipped"),
    ):
        assert batch("--copy-others", "--strength", strength).json["items"][0]["status"] == status
        assert contents("out/t1").keys() == contents("in/t1").keys()


@pytest.mark.skipif(os.name != "posix", reason="needs links and pipes")
def test_what_cannot_be_copied_is_reported():
    picture("in/a.png"), os.mkfifo("in/pipe"), Path("in/lost").symlink_to("nowhere")
    assert copies(status=1) == {"lost": "failed", "pipe": "failed"}
