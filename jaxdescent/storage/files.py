"""Writes are atomic, so that neither a crash nor a power cut leaves half of a file."""

import contextlib
import errno
import os
import stat
import sys
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

if sys.platform != "win32":
    import fcntl

_LEASE_SECONDS = 30
"""A lock not renewed for so long belongs to a dead run. A busy file server stalls for less."""


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file that replaces the one at `path` all at once, or leaves it as it was.

    A symbolic link stays, and so do the permissions and, where that is allowed, the owner.
    """
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".jaxdescent-{uuid.uuid4().hex}.tmp")
    try:
        old = target.stat() if os.path.lexists(target) else None
        if old is not None and not stat.S_ISREG(old.st_mode):
            code = errno.EISDIR if stat.S_ISDIR(old.st_mode) else errno.EINVAL
            raise OSError(code, "Not a regular file")
        # Private until it has the old file's permissions.
        mode = 0o666 if old is None else 0o600
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _copy_access(old, draft)
            yield file
            sync(file)
        draft.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())
    if sys.platform == "darwin":  # There `fsync` leaves the data in the drive's cache.
        with contextlib.suppress(OSError):
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)


def locked(path: Path) -> contextlib.AbstractContextManager[Any]:
    """Wait for other writers of `path`, and keep them out, by a file beside it.

    That works where `flock` does not: on Windows, and on many clusters' file systems.
    """
    from filelock import SoftFileLease  # It is slow to import, and few calls need it.

    target = path.resolve()
    name = f".jaxdescent-{zlib.crc32(os.fsencode(target.name)):08x}.lock"
    return SoftFileLease(target.with_name(name), lease_duration=_LEASE_SECONDS)


def _copy_access(old: os.stat_result, path: Path) -> None:
    if sys.platform != "win32":
        for owner in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(path, *owner)
    with contextlib.suppress(OSError):  # Some file systems have no permissions.
        path.chmod(stat.S_IMODE(old.st_mode))


def _sync_folder(folder: Path) -> None:
    """Sync a folder, which makes a new name durable. Windows and some file systems cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
