"""XLA runs an image as a custom call, on the threads of its own pool.

The handler is `handler.ll`, in LLVM's assembly language, so it needs no C compiler. A call's
operands are the image's sources and slots. Its results are the tables and, last, the memory of its
workers, so calls share nothing and may overlap. No thread waits for another: the last worker to
finish sets the future that XLA waits on.
"""

import ctypes
import functools
import re
import threading
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdescent.native.buffers import ALIGNMENT, aligned
from jaxdescent.native.image import PLAN_BYTES, WORD, Base, Image
from jaxdescent.native.llvm import Library
from jaxdescent.native.program import Unsupported
from jaxdescent.native.scheduler import SHARED_STRIDE, Plan
from jaxdescent.native.workers import address_of

_MAJOR, _MINOR = 0, 1
"""The handler uses this version of XLA's interface. XLA refuses one that it has dropped."""
_OFFSETS = {
    "CallFrame.extension_start": 8,
    "CallFrame.api": 16,
    "CallFrame.ctx": 24,
    "CallFrame.args": 40,
    "CallFrame.rets": 80,
    "CallFrame.future": 168,
    "Args.size": 16,
    "Args.args": 32,
    "Rets.size": 16,
    "Rets.rets": 32,
    "Buffer.data": 24,
    "Buffer.dims": 40,
    "Api.internal_api": 40,
    "Metadata_Extension.metadata": 24,
    "Metadata.api_version": 8,
    "Api_Version.major_version": 16,
    "Api_Version.minor_version": 20,
}
"""The fields that the handler uses lie at these offsets in the structs of XLA's `c_api.h`."""
_FIRST_FUNCTION = _OFFSETS["Api.internal_api"] + WORD
_FUNCTIONS = {
    "Error_Destroy": 2,
    "ThreadPool_Schedule": 11,
    "Future_Create": 13,
    "Future_SetAvailable": 14,
}
"""The functions that the handler calls have these indices in the table of `XLA_FFI_Api`."""
_METADATA_EXTENSION = 1
_COUNTER_BYTES = 2 * SHARED_STRIDE * WORD
_SHARED_BYTES = _COUNTER_BYTES + ALIGNMENT
"""All workers share the counters, the number that are busy, XLA's table and the future."""

_DESCRIPTION = ("run", "head_bytes", "bank_bytes", "patches", "patches_end")
"""The handler learns of its image from these words, in this order."""

CALLBACK_UNDER_JIT = (
    "a function that calls back under jit, as the error checks of Equinox and Diffrax do unless "
    "EQX_ON_ERROR=nan is set"
)

_targets: dict[str, Any] = {}
"""A registered handler stays loaded, since an executable may outlive all our caches."""
_lock = threading.Lock()


def register(image: Image) -> str:
    """Give the name under which XLA can call the image, which must have all its stages."""
    if image.may_abort:  # Only Python could hand the call over to XLA then.
        raise Unsupported(CALLBACK_UNDER_JIT)
    name = f"jaxdescent_{image.digest}"
    with _lock:
        if name not in _targets:
            _targets[name] = _load(name, image)
    return name


def workspace_type(image: Image, workers: int) -> Any:
    """Give the type of a call's last result, from which the handler learns how many work."""
    return jax.core.ShapedArray((workers, ALIGNMENT + _head_bytes(image) + image.size), np.uint8)


def _head_bytes(image: Image) -> int:
    """Count the bytes before the first worker's: what all share, and the address of each base."""
    return _SHARED_BYTES + aligned(WORD * image.base_count)


def _load(name: str, image: Image) -> Any:
    library, patches = Library(_text(), {}, ("handler", "take_image")), address_of(image.patches)
    words = {
        "run": image.scheduler.address("run"),
        "head_bytes": _head_bytes(image),
        "bank_bytes": image.blank_bytes - PLAN_BYTES,
        "patches": patches,
        "patches_end": patches + image.patches.nbytes,
    }
    description = np.array([words[name] for name in _DESCRIPTION], np.int64)
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(library.address("take_image"))(address_of(description))
    handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(library.address("handler"))
    try:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    except jax.errors.JaxRuntimeError as error:
        raise Unsupported(f"under jit, since XLA refuses the call ({error})") from error
    return library, image, description


def check_interface() -> None:
    """Refuse an XLA whose structs and table of functions are not those that the handler knows."""
    if not _is_known(Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h")):
        raise Unsupported("under jit with this version of XLA, whose interface it does not know")


@functools.cache
def _is_known(path: Path) -> bool:
    header = re.sub("//.*", "", path.read_text() if path.is_file() else "")
    names = re.findall(r"^\s+_XLA_FFI_API_STRUCT_FIELD\(XLA_FFI_(\w+)\);", header, re.MULTILINE)
    fields = ((field.split("."), offset) for field, offset in _OFFSETS.items())
    return (
        f"#define XLA_FFI_API_MAJOR {_MAJOR}\n" in header
        and all(names[place : place + 1] == [name] for name, place in _FUNCTIONS.items())
        and all(_lay_out(header, struct)[0].get(name) == at for (struct, name), at in fields)
    )


def _lay_out(header: str, struct: str) -> tuple[dict[str, int], int]:
    """Give the offset of each field of a struct, and its size, as C would for 64 bits."""
    body = re.search(rf"struct XLA_FFI_{struct} {{(.*?)\n}}", header, re.DOTALL)
    offsets, end = {}, 0
    for kind, name in re.findall(r"([\w*]+) (\w+);", body[1] if body else ""):
        if kind.endswith("*") or kind in ("size_t", "int64_t"):
            size = WORD
        else:  # A struct, or else an int or an enum.
            size = _lay_out(header, kind.removeprefix("XLA_FFI_"))[1] or 4
        offsets[name] = end + -end % min(size, WORD)
        end = offsets[name] + size
    return offsets, end + -end % WORD


@functools.cache
def _text() -> str:
    numbers = {
        **_OFFSETS,
        **{name: _FIRST_FUNCTION + WORD * place for name, place in _FUNCTIONS.items()},
        **{name: WORD * place for place, name in enumerate(_DESCRIPTION)},
        **{place.name: WORD * place for place in Plan},
        **{f"Base.{base.name}": base.value for base in Base},
        **{f"pool.{n}": _COUNTER_BYTES + WORD * k for k, n in enumerate(("busy", "api", "future"))},
        "shared_bytes": _SHARED_BYTES,
        "plan_bytes": PLAN_BYTES,
        "alignment": ALIGNMENT,
        "metadata_extension": _METADATA_EXTENSION,
        "major": _MAJOR,
        "minor": _MINOR,
    }
    text = Path(__file__).with_suffix(".ll").read_text()
    return re.sub(r"<([\w.]+)>", lambda name: str(numbers[name[1]]), text)
