"""A cache that cannot be written, or is damaged, only costs time."""

import errno

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from tvdenoise.runtime import _jit, kernel


def half(x):
    return x // 2


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Makes the kernel anew, as another process of the given release would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def make(release="1"):
        monkeypatch.setattr(_jit, "_stamp_of_imports", lambda _: release)
        return kernel(half)

    return make


def was_loaded(compiled, value):
    assert repr(compiled(value)) == repr(half(value))
    return bool(compiled.stats.cache_hits)


def test_a_failed_write_after_an_upgrade_leaves_no_wrong_code(start, monkeypatch):
    def fail(*_):
        raise OSError(errno.EFBIG, "File too large")

    assert not was_loaded(start("1"), 7)
    with monkeypatch.context() as patch:  # the index is written, and names the old release's file
        patch.setattr(IndexDataCacheFile, "_save_data", fail)
        assert not was_loaded(start("2"), 7.0)
    assert not was_loaded(start("2"), 7.0)
    assert was_loaded(start("2"), 7.0)


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
def test_a_damaged_file_is_replaced(start, tmp_path, kind):
    start()(7)
    (path,) = tmp_path.rglob(f"*.{kind}")
    content = path.read_bytes()
    path.write_bytes(content[:100] + bytes(64) + content[164:])
    assert not was_loaded(start(), 7)
    assert was_loaded(start(), 7)
