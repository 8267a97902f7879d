import os
import subprocess
import sys

import pytest

from kermack import cache
from kermack.errors import KermackWarning

SCRIPT = """
import kermack as km, numpy as np
from kermack.codegen.program import compile_program
from kermack.runtime.rng import next_word
flat = km.load("sir").flat
program = compile_program(flat, {"rates": [each.rate for each in flat.transitions]})
w = program.workspace(flat)
program.run("rates", w)
print(round(w[program.slot["rates"]], 9), next_word(np.array([1, 2, 3, 4], np.uint64)))
"""
EXPECTED = "2.97 41943041\n"  # 0.3 × 990 × 10 / 1000, and (5 << 23) + 1


def start(folder):
    environment = os.environ | {"KERMACK_CACHE_DIR": str(folder)}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, stdout=subprocess.PIPE, text=True)


@pytest.mark.slow
def test_two_processes_at_once_then_a_hit_then_damage(tmp_path):
    assert [each.communicate()[0] for each in [start(tmp_path), start(tmp_path)]] == [EXPECTED] * 2
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert len(written) == 3  # the parser, the rates and the kernel
    assert start(tmp_path).communicate()[0] == EXPECTED
    assert {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()} == written

    damaged = {path: path.read_bytes()[:-200] + bytes(200) for path in written}
    for path, content in damaged.items():
        path.write_bytes(content)
    assert start(tmp_path).communicate()[0] == EXPECTED
    assert all(path.read_bytes() != content for path, content in damaged.items())


@pytest.mark.slow
def test_a_folder_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()  # no one, not even root, can make a folder inside a file
    assert start(tmp_path / "file" / "cache").communicate()[0] == EXPECTED


@pytest.mark.parametrize("content", [b"", b"short", bytes(100)])
def test_a_damaged_entry_is_a_miss(content, tmp_path, monkeypatch):
    monkeypatch.setenv("KERMACK_CACHE_DIR", str(tmp_path))
    cache.store("key", b"payload")
    assert cache.fetch("key") == b"payload"
    next(tmp_path.iterdir()).write_bytes(content)
    assert cache.fetch("key") is None


def test_the_least_recently_used_entries_go_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setenv("KERMACK_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("KERMACK_MAX_CACHE_GB", "4e-6")  # three entries
    notes, abandoned = tmp_path / "notes.txt", tmp_path / ".kermack-0123456789ab"
    for path in (notes, abandoned):
        path.write_bytes(bytes(600))
        os.utime(path, (0, 0))
    for day, key in enumerate("abc", 1):
        before = set(tmp_path.iterdir())
        cache.store(key, bytes(1000))
        os.utime(*set(tmp_path.iterdir()) - before, (86400 * day,) * 2)
    assert cache.fetch("a")
    cache.store("d", bytes(1000))
    assert [key for key in "abcd" if cache.fetch(key)] == ["a", "c", "d"]
    assert notes.exists() and not abandoned.exists()


CHURN = """
from kermack import cache
for i in range(400):
    cache.store(str(i % 50), payload := bytes([i % 50]) * 500)
    assert cache.fetch(str(i % 50)) in (payload, None)
"""


@pytest.mark.slow
def test_processes_may_trim_one_folder_at_once(tmp_path):
    environment = os.environ | {"KERMACK_CACHE_DIR": str(tmp_path), "KERMACK_MAX_CACHE_GB": "1e-5"}
    processes = [subprocess.Popen([sys.executable, "-c", CHURN], env=environment) for _ in range(3)]
    assert [each.wait() for each in processes] == [0, 0, 0]
    assert 5000 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 10_000


@pytest.mark.parametrize("limit", ["lots", "-1", "nan"])
def test_a_bad_limit_is_named_and_removes_nothing(limit, tmp_path, monkeypatch):
    monkeypatch.setenv("KERMACK_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("KERMACK_MAX_CACHE_GB", limit)
    with pytest.warns(KermackWarning, match="KERMACK_MAX_CACHE_GB must be a number"):
        cache.store("key", b"payload")
    assert cache.fetch("key") == b"payload"


def test_another_programs_file_that_is_named_by_a_hash_is_neither_counted_nor_removed(tmp_path, monkeypatch):
    monkeypatch.setenv("KERMACK_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("KERMACK_MAX_CACHE_GB", "4e-6")
    (theirs := tmp_path / "da39a3ee5e6b4b0d3255bfef95601890afd80709").write_bytes(bytes(5000))
    cache.store("key", b"payload")
    assert theirs.exists() and cache.fetch("key") == b"payload"


def test_what_an_older_version_compiles_after_an_upgrade_is_not_used_by_the_newer(tmp_path, monkeypatch):
    monkeypatch.setenv("KERMACK_CACHE_DIR", str(tmp_path))
    cache.store("a hash of the new source", b"the old code")
    monkeypatch.setattr(cache, "__version__", "99.0")
    assert cache.fetch("a hash of the new source") is None
