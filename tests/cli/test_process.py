"""What only a real process shows: imports, signals, the terminal and exit statuses."""

import os
import signal
from contextlib import suppress
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from command_line import blocks, contents, finish, picture, start, tvdenoise

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and terminals")
LIST_MODULES = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"
STALL_WHILE_WRITING = """
import ctypes, sys, tvdenoise.io._pictures._png as png
def stall(path, *_):
    path.write_bytes(b"half")
    print("stalled", file=sys.stderr, flush=True)
    while True:
        ctypes.CDLL(None).sleep(1000)
png.write = stall
"""


@pytest.mark.parametrize(
    ("arguments", "status"), [("denoise --help", 0), ("--version", 0), ("denoise a.png --weight -1", 2)]
)
def test_help_and_usage_load_no_numerics(arguments, status):
    ran = finish(start(*arguments.split(), before=LIST_MODULES))
    assert ran.status == status
    assert "typer" in ran.err.split() and not {"numpy", "numba"} & set(ran.err.split())


def test_a_run_loads_no_heavy_library_and_keeps_a_dicom_extension():
    image = nib.Nifti1Image(blocks((20, 20, 8)).astype("f4"), np.eye(4))
    image.header.extensions.append(
        nib.nifti1.Nifti1Extension(2, b"\x10\x00\x20\x00LO\x10\x00an identifier 16")
    )
    nib.save(image, "a.nii")
    tvdenoise("denoise", "a.nii")  # so that its kernels are cached
    ran = finish(start("denoise", "a.nii", "b.nii", before=LIST_MODULES))
    assert ran.status == 0
    assert "numba.np.linalg" not in ran.err.split()  # as all that only the compiler needs
    assert not {"skimage", "scipy.linalg", "scipy.ndimage", "matplotlib", "pydicom", "rich"} & set(
        ran.err.split()
    )
    assert b"an identifier 16" in Path("b.nii").read_bytes()


@posix
@pytest.mark.parametrize(
    ("moment", "stop"),
    [("Compiling", signal.SIGINT), ("stalled", signal.SIGINT), ("stalled", signal.SIGTERM)],
)
def test_a_signal_stops_it_and_leaves_nothing(moment, stop, tmp_path_factory):
    picture("a.png")
    cold = {"NUMBA_CACHE_DIR": str(tmp_path_factory.mktemp("cache"))} if moment == "Compiling" else {}
    heed = "import signal; signal.signal(signal.SIGINT, signal.SIG_DFL)"  # a background job inherits SIG_IGN
    process = start("denoise", "a.png", before=heed + STALL_WHILE_WRITING, env=os.environ | cold)
    assert any(line.startswith(moment) for line in process.stderr)
    process.send_signal(stop)
    ran = finish(process)
    assert (ran.status, ran.err, list(contents())) == (128 + stop, "Stopped.\n", ["a.png"])


@posix
@pytest.mark.parametrize("moment", ["wrote", "finish"])
def test_after_kill_9_a_rerun_completes_the_batch(moment):
    """Killed with the second output still hidden, or in place but not yet noted as finished."""
    for seed in range(3):
        picture(f"in/{seed}.png", seed=seed)
    die = f"""
import os, signal
from tvdenoise.jobs.batch._journal import Journal
real = Journal.{moment}
def step(self, *arguments):
    if any(getattr(argument, "name", "") == "1.png" for argument in arguments):
        os.kill(os.getpid(), signal.SIGKILL)
    real(self, *arguments)
Journal.{moment} = step
"""
    assert finish(start("batch", "in", "out", "--jobs", 1, before=die)).status == -signal.SIGKILL
    assert Path("out/1.png").exists() == (moment == "finish")
    rerun = tvdenoise("batch", "in", "out", "--json").json
    assert [item["status"] for item in rerun["items"]] == ["skipped", "done", "done"]
    tvdenoise("batch", "in", "unbroken")
    resumed, unbroken = contents("out"), contents("unbroken")
    assert resumed.keys() == unbroken.keys()
    assert all(resumed[f"{seed}.png"] == unbroken[f"{seed}.png"] for seed in range(3))


@posix
def test_a_terminal_gets_a_bar_that_follows_the_gap():
    picture("[bold]a.png")
    screen, terminal = os.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    process = start("denoise", "[bold]a.png", "--json", stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    with (
        os.fdopen(screen, "rb", buffering=0) as file,
        suppress(OSError),
    ):  # Linux ends a terminal with an error
        while part := file.read(4096):
            shown += part
    assert finish(process).json["converged"]
    assert all(text in shown for text in (b"100%", b"iteration", b"gap", b"[bold]a_denoised.png"))
