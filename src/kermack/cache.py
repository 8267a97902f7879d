"""The disk cache of compiled code.

An entry is one file, named by the hash of its key and renamed into place, so two processes may write at once. It
starts with a checksum, so a damaged entry is a miss. Where nothing can be written, every look-up is a miss.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from kermack.errors import DataError
from kermack.files import replacing

_DIGEST = hashlib.sha256().digest_size


def folder() -> Path:
    """Where entries are kept: ``KERMACK_CACHE_DIR``, or the user's cache folder."""
    return Path(os.environ.get("KERMACK_CACHE_DIR") or user_cache_path("kermack", appauthor=False))


def _entry(key: str) -> Path:
    return folder() / hashlib.sha256(key.encode()).hexdigest()[:40]


def _checksum(entry: Path, payload: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + payload).digest()


def fetch(key: str) -> bytes | None:
    """The bytes stored under ``key``, if they are there and whole."""
    entry = _entry(key)
    try:
        content = entry.read_bytes()
    except OSError:
        return None
    payload = content[_DIGEST:]
    return payload if content[:_DIGEST] == _checksum(entry, payload) else None


def store(key: str, payload: bytes) -> None:
    """Keep ``payload`` under ``key`` where the folder allows it."""
    entry = _entry(key)
    with suppress(OSError, DataError):
        entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(entry) as draft:
            draft.write_bytes(_checksum(entry, payload) + payload)
