"""The disk cache of compiled code.

An entry is one file, named by the hash of its key and renamed into place, so two processes may write at once. It
starts with a checksum, so a damaged entry is a miss. Where nothing can be written, every look-up is a miss.

An entry's modification time is that of its last use, to within an hour. Past the limit on size, the least recently
used are removed. That needs no lock: an entry is read whole in one go, and one that has gone is a miss.
"""

import hashlib
import os
import re
import time
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from kermack._version import __version__
from kermack.errors import DataError, warn
from kermack.files import replacing

_DIGEST = hashlib.sha256().digest_size
# An entry, or the draft of a process that was killed. Other programs name their files by a bare hash too.
_OURS = re.compile(r"kermack-[0-9a-f]{40}|\.kermack-[0-9a-f]{12}")
_LIMIT_GB = 0.5
_STALE_SECONDS = 3600
# A process counts the folder when it first writes there, and again whenever it has written this share of the limit.
_SLACK = 0.05
_room: dict[Path, float] = {}


def folder() -> Path:
    """Where entries are kept: ``KERMACK_CACHE_DIR``, or the user's cache folder."""
    return Path(os.environ.get("KERMACK_CACHE_DIR") or user_cache_path("kermack", appauthor=False))


def _entry(key: str) -> Path:
    """Keys hash source files as they are on disk. The version keeps apart a process that has outlived an upgrade."""
    return folder() / f"kermack-{hashlib.sha256(f'{__version__} {key}'.encode()).hexdigest()[:40]}"


def _checksum(entry: Path, payload: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + payload).digest()


def fetch(key: str) -> bytes | None:
    """The bytes stored under ``key``, if they are there and whole."""
    entry = _entry(key)
    try:
        content = entry.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        if entry.stat().st_mtime < time.time() - _STALE_SECONDS:
            os.utime(entry)
    payload = content[_DIGEST:]
    return payload if content[:_DIGEST] == _checksum(entry, payload) else None


def _limit() -> float:
    text = os.environ.get("KERMACK_MAX_CACHE_GB") or _LIMIT_GB
    with suppress(ValueError):
        if float(text) > 0:
            return float(text) * 1e9
    warn(f"KERMACK_MAX_CACHE_GB must be a number of gigabytes above 0, not {text!r}. The limit stays {_LIMIT_GB}.")
    return _LIMIT_GB * 1e9


def _trim(home: Path, size: float) -> None:
    """Keep the most recently used entries that fit in ``size`` bytes. Other files are neither counted nor removed."""
    entries = []
    for path in home.iterdir():
        if _OURS.fullmatch(path.name):
            with suppress(OSError):
                status = path.stat()
                entries.append((status.st_mtime, status.st_size, path))
    for _, taken, path in sorted(entries, reverse=True):
        if (size := size - taken) < 0:
            with suppress(OSError):
                path.unlink()


def store(key: str, payload: bytes) -> None:
    """Keep ``payload`` under ``key`` where the folder allows it."""
    entry = _entry(key)
    home = entry.parent
    with suppress(OSError, DataError):
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(entry) as draft:
            draft.write_bytes(_checksum(entry, payload) + payload)
        _room[home] = _room.get(home, 0) - _DIGEST - len(payload)
        if _room[home] < 0:
            limit = _limit()
            _room[home] = _SLACK * limit
            _trim(home, (1 - _SLACK) * limit)
