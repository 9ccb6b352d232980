"""A sweep's checkpoint is appended to or replaced whole, so a crash can tear only its end.

docs/saving.md describes the format.
"""

import contextlib
import io
import json
import os
import struct
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxdescent.common.checks import warn
from jaxdescent.storage.archive import FilePath
from jaxdescent.storage.files import locked, replacing, sync
from jaxdescent.tracing.widening import TiedTo32Bits, is_widened

_MAGIC, _VERSION = b"jaxdescent checkpoint\n", 1
_FRAME = struct.Struct("<QI")
"""Each record begins with its length and CRC-32."""


class Identity(NamedTuple):
    digests: dict[str, str]
    values: list[float]
    """The objective's values at a few starts show a change that hides in a callback."""
    eps: float
    program: str
    """Only the same `releases` would reproduce this digest of the traced computation."""
    releases: str

    def difference(self, saved: "Identity") -> str | None:
        for subject in self.digests | saved.digests:
            if saved.digests.get(subject) != self.digests.get(subject):
                return f"other {subject}" if " " not in subject else f"another {subject}"
        values = np.array([self.values, saved.values])
        slack = self.eps**0.5 * np.min(abs(values[0]), where=values[0] != 0, initial=1)
        if not np.allclose(
            values[0], values[1], rtol=self.eps**0.5, atol=np.nan_to_num(slack), equal_nan=True
        ):
            return "another objective"
        if self.releases == saved.releases and self.program != saved.program:
            return "another objective or method"
        return None


class OtherStarts(ValueError):
    """The checkpoint is of a sweep from other starts."""


class _Replaced(Exception):
    """The path no longer holds this sweep's checkpoint."""


class Journal:
    """A journal checks an existing checkpoint file at once, and begins a new one when first read.

    Anything may happen to the path between two saves, so each opens it and checks whose it is.
    """

    def __init__(self, path: FilePath, identity: Identity, host: int, hosts: int) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path; got {path!r}.")
        whole = Path(path).absolute()
        whole = whole / "sweep.checkpoint" if whole.is_dir() else whole
        self._path = whole if hosts == 1 else whole.with_name(f"{whole.name}.{host}-of-{hosts}")
        self._identity = identity
        self._header = json.dumps({"version": _VERSION, **identity._asdict()}).encode()
        self._last: tuple[int, bytes] | None = None
        """The last record that this sweep read or wrote has this place and frame."""
        self._is_lost = False
        self.rows = 0
        """The file has this many rows, counting those that later ones replace."""
        with self._explained():
            if self._exists():
                self._check()
            else:
                tempfile.TemporaryFile(dir=self._path.resolve().parent).close()

    def records(self) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """Yield each record's places and columns, up to the first torn one. Read before writing."""
        with self._explained():
            if not self._exists():
                with locked(self._path):
                    if not self._exists():  # A second run may have come first.
                        self._replace()
            self._check()
            with self._opened("rb") as file:
                for columns in map(_unpacked, self._payloads(file)):
                    self.rows += len(columns["places"])
                    yield columns.pop("places"), columns

    def write(self, places: np.ndarray, columns: dict[str, Any], replaces: bool) -> bool:
        """Add a record, and drop what it `replaces`. True if earlier ones must be written again."""
        if self._is_lost:
            return False
        payload, has_gaps = _packed({"places": places, **columns}), False
        with self._explained():
            self._confirm()  # Or the lock would make a deleted folder again.
            with locked(self._path):
                if replaces:
                    self._replace(*self._others(places), payload)
                else:
                    has_gaps = self._append(payload)
        self.rows = len(places) + (0 if replaces else self.rows)
        return has_gaps

    def _append(self, payload: bytes) -> bool:
        with self._opened("r+b") as file:
            # A second run of the same call may have added records, or have replaced the file.
            first, has_gaps = file.tell(), False
            if self._last is not None:
                place, frame = self._last
                file.seek(place)
                has_gaps = file.read(_FRAME.size) != frame or _read_record(file, place) is None
                file.seek(first if has_gaps else file.tell())
            for _ in self._payloads(file):
                pass
            place = file.truncate()
            _write_record(file, payload)
            sync(file)
            self._last = place, _frame(payload)
        return has_gaps

    def _others(self, places: np.ndarray) -> list[bytes]:
        """Give a record of the last row of each other start, if a second run has saved any."""
        parts = []
        with self._opened("rb") as file:
            for columns in map(_unpacked, self._payloads(file)):
                if (is_other := ~np.isin(columns["places"], places)).any():
                    parts.append({name: rows[is_other] for name, rows in columns.items()})
        if not parts:
            return []
        columns = {name: np.concatenate([part[name] for part in parts])[::-1] for name in parts[0]}
        _, latest = np.unique(columns["places"], return_index=True)
        return [_packed({name: rows[latest] for name, rows in columns.items()})]

    def _replace(self, *payloads: bytes) -> None:
        last = None
        with replacing(self._path) as file:
            file.write(_MAGIC)
            _write_record(file, self._header)
            for payload in payloads:
                last = file.tell(), _frame(payload)
                _write_record(file, payload)
            if payloads:
                sync(file)  # This takes long, and the check must come just before the swap.
                self._confirm()
        self._last = last

    def _confirm(self) -> None:
        with self._opened("rb"):
            pass

    def _payloads(self, file: BinaryIO) -> Iterator[bytes]:
        """Yield the payloads from here on, and leave the file after the last whole record."""
        place = file.tell()
        while (payload := _read_record(file, place)) is not None:
            self._last, place = (place, _frame(payload)), file.tell()
            yield payload
        file.seek(place)

    @contextlib.contextmanager
    def _opened(self, mode: str) -> Iterator[Any]:
        """Open the file past its header. It stays this sweep's, whatever becomes of its path."""
        try:
            file: Any = self._path.open(mode)
        except (FileNotFoundError, IsADirectoryError):
            raise _Replaced from None
        with file:
            if _read_header(file) != self._header:
                raise _Replaced
            yield file

    def _exists(self) -> bool:
        return self._path.exists() and self._path.stat().st_size > 0

    def _check(self) -> None:
        with self._path.open("rb") as file:
            header = _read_header(file)
        advice = "It is unchanged. Give another path, or delete it to start afresh."
        if header is None:
            raise ValueError(f"{self._path} is not a checkpoint, or its start is damaged. {advice}")
        fields = json.loads(header)
        if (version := fields.pop("version")) > _VERSION:
            raise ValueError(
                f"The checkpoint {self._path} has version {version} of the format, and this "
                f"jaxdescent reads up to version {_VERSION}. Upgrade jaxdescent."
            )
        if is_widened() and fields["eps"] > self._identity.eps:
            raise TiedTo32Bits("its checkpoint was written in float32")
        if difference := self._identity.difference(Identity(**fields)):
            raise (OtherStarts if difference == "other starts" else ValueError)(
                f"The checkpoint {self._path} is of a sweep with {difference}. {advice}"
            )
        self._header = header

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except _Replaced:
            self._is_lost = True
            warn(
                f"The checkpoint {self._path} was deleted or replaced while its sweep ran. The "
                "sweep goes on to its own results, but saves no more of them. Give each running "
                "call a path of its own.",
                RuntimeWarning,
            )
        except OSError as error:
            advice = "What it holds is safe." if os.path.exists(self._path) else "Check its folder."
            reason = f"Cannot use the checkpoint. {advice} {error.strerror}"
            raise OSError(error.errno, reason, str(self._path)) from error


def _packed(columns: dict[str, Any]) -> bytes:
    np.savez(payload := io.BytesIO(), **columns)
    return payload.getvalue()


def _unpacked(payload: bytes) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(payload)) as archive:
        return dict(archive)


def _frame(payload: bytes) -> bytes:
    return _FRAME.pack(len(payload), zlib.crc32(payload))


def _write_record(file: BinaryIO, payload: bytes) -> None:
    file.write(_frame(payload))
    file.write(payload)


def _read_header(file: BinaryIO) -> bytes | None:
    return _read_record(file, len(_MAGIC)) if file.read(len(_MAGIC)) == _MAGIC else None


def _read_record(file: BinaryIO, place: int) -> bytes | None:
    file.seek(place)
    frame = file.read(_FRAME.size)
    if len(frame) < _FRAME.size:
        return None
    length, checksum = _FRAME.unpack(frame)
    if not 0 < length <= os.fstat(file.fileno()).st_size - file.tell():
        return None
    payload = file.read(length)
    return payload if zlib.crc32(payload) == checksum else None
