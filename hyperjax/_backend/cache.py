"""A folder of compiled programs that outlives the process. Any trouble with it is only a miss.

An entry is machine code, so the folder is used only if it is the user's own and nobody else can
write to it. Entries are replaced in one step and carry a checksum, which makes several processes at
once, and a damaged entry, harmless.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
from pathlib import Path

import jax

MOST_BYTES = 2**29


def folder() -> Path | None:
    """None if the cache is off, has given way to JAX's own, or cannot be trusted."""
    if os.environ.get("HYPERJAX_NO_CACHE", "0") not in ("", "0"):
        return None
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    try:
        given = Path(os.environ.get("XDG_CACHE_HOME", ""))
        path = (given if given.is_absolute() else Path.home() / ".cache") / "hyperjax"
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):
        return None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows, where a profile's folders are its owner's alone
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def read(place: Path, key: str) -> bytes | None:
    try:
        with (place / key).open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, payload = file.read(32), file.read()
    except OSError:
        return None
    if checksum != _checksum(key, payload):
        delete(place, key)
        return None
    with contextlib.suppress(OSError):
        os.utime(place / key)  # the entry used longest ago is the first to go
    return payload


def write(place: Path, key: str, payload: bytes) -> None:
    with contextlib.suppress(OSError):
        descriptor, draft = tempfile.mkstemp(dir=place)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(key, payload) + payload)
            os.replace(draft, place / key)
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(place)


def delete(place: Path, key: str) -> None:
    with contextlib.suppress(OSError):
        (place / key).unlink()


def _trim(place: Path) -> None:
    entries = []
    for entry in os.scandir(place):
        with contextlib.suppress(OSError):  # another process may have removed it
            entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                os.unlink(path)
