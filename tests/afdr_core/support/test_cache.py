"""The cache on disk gives back exactly what was written, or nothing."""

import pytest

from afdr_core.support.cache import CacheEntry

CONTENT = bytes(range(200))


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setenv("AFDR_CACHE_DIR", str(tmp_path / "cache"))
    CacheEntry("proofs", 1).write(CONTENT)
    (path,) = (tmp_path / "cache").iterdir()
    return path


def test_no_damaged_bit_and_no_cut_gives_other_bytes(file):
    whole, entry = file.read_bytes(), CacheEntry("proofs", 1)
    assert entry.read() == CONTENT
    flipped = [whole[:i] + bytes([whole[i] ^ 1 << bit]) + whole[i + 1 :] for i in range(len(whole)) for bit in range(8)]
    found = set()
    for damaged in [*flipped, *(whole[:length] for length in range(len(whole))), bytes(len(whole))]:
        file.write_bytes(damaged)
        found.add(entry.read())
    assert found == {None, CONTENT}  # gzip's header has a time stamp, which does not matter


def test_one_entry_cannot_pass_for_another(file):
    (other := CacheEntry("proofs", 2)).write(b"other")
    (other_file,) = set(file.parent.iterdir()) - {file}
    other_file.write_bytes(file.read_bytes())
    assert other.read() is None


def test_a_cache_that_cannot_be_written_is_empty(file, monkeypatch):
    monkeypatch.setenv("AFDR_CACHE_DIR", str(file / "under a file"))
    (entry := CacheEntry("proofs", 1)).write(CONTENT)
    assert entry.read() is None
