"""Packed grid files, and the limit on what they hold."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile

import pytest

from launcher.grid.load import load_grid
from launcher.grid.readers import archives
from node.errors import UserError
from tests.launcher.grid.raw_files import Raw

RAW = str(Raw()).encode()
LIMIT = 1 << 20


def zipped(files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return packed.getvalue()


@pytest.fixture
def small_limit(monkeypatch):
    monkeypatch.setattr(archives, "MAX_CASE_BYTES", LIMIT)


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(RAW),
        bz2.compress(RAW),
        lzma.compress(RAW),
        zipped({"a/grid.raw": RAW, "read me.txt": b"Hello", "__MACOSX/._grid.raw": b"\0"}),
        zipped({"grid.raw.gz": gzip.compress(RAW), "copy.raw": RAW}),
    ],
    ids=["gzip", "bzip2", "xz", "zip", "nested"],
)
def test_a_packed_file_is_read(tmp_path, data):
    (tmp_path / "export").write_bytes(data)
    assert load_grid(str(tmp_path / "export")).base_flows == pytest.approx([50, 40, -10])


def nested(depth):
    return gzip.compress(nested(depth - 1)) if depth else RAW


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(RAW)[:-20], "cut short or damaged"),
        (zipped({"grid.raw": RAW})[:-30], "cut short or damaged"),
        (zipped({"a.raw": RAW, "b.raw": RAW + b"\n"}), r"2 grid files \(a.raw, b.raw\)"),
        (zipped({}), "0 grid files"),
        (gzip.compress(b"\n"), "is empty"),
        (nested(5), "nested over 4 deep"),
    ],
    ids=["gzip", "zip", "two", "none", "empty", "deep"],
)
def test_an_archive_that_cannot_be_read(tmp_path, data, message):
    (tmp_path / "export").write_bytes(data)
    with pytest.raises(UserError, match=message):
        load_grid(str(tmp_path / "export"))


@pytest.mark.parametrize("form", ["gzip", "zip", "zips in a folder", "folder"])
def test_too_much_is_refused_before_it_is_unpacked(tmp_path, small_limit, form):
    parts = {f"{k}.xml": b"%d" % k * (LIMIT // 2) for k in range(10)}
    files = {
        "gzip": lambda: {"model": gzip.compress(b"".join(parts.values()))},
        "zip": lambda: {"model": zipped(parts)},
        "zips in a folder": lambda: {f"{k}.zip": zipped({k: parts[k]}) for k in parts},
        "folder": lambda: parts,
    }[form]()
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    path = tmp_path / "model" if "model" in files else tmp_path
    tracemalloc.start()
    try:
        with pytest.raises(UserError, match="more than the limit of 1 MiB"):
            archives.members_of(path, files.get("model", b""))
        assert tracemalloc.get_traced_memory()[1] < 4 * LIMIT
    finally:
        tracemalloc.stop()
