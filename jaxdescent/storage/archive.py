"""Named arrays are kept in an `.npz` file that is never half written, and holds no pickle."""

import json
import os
from typing import Any

import numpy as np

from jaxdescent.storage.files import replacing

FilePath = str | os.PathLike[str]
_HEADER = "header"


def write_archive(path: FilePath, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    entries: dict[str, Any] = {_HEADER: np.array(json.dumps(header)), **arrays}
    with replacing(path) as file:
        np.savez(file, **entries)


def read_archive(path: FilePath) -> tuple[dict[str, Any] | None, dict[str, np.ndarray]]:
    """Give the header, or None if the file has none, and the arrays in their order."""
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = {name: np.asarray(archive[name]) for name in archive.files}
            header = json.loads(str(arrays.pop(_HEADER))) if _HEADER in arrays else None
        except Exception as error:  # Damage surfaces from zipfile, zlib, ast and tokenize alike.
            raise ValueError(
                f"{path} is truncated, damaged or not an .npz file of arrays: {error}"
            ) from None
    return header, arrays
