"""Machine code calls some functions outside itself, which must be found in the system."""

import ctypes
import functools
import struct
import sys
from collections.abc import Iterator

from jaxdescent.native.program import Unsupported

_ELF, _MACH_O = b"\x7fELF\x02\x01", b"\xcf\xfa\xed\xfe"
"""A 64-bit little-endian object file begins with one of these. On Windows LLVM loads ELF too."""
_SYMBOL_TABLE = 2
"""The symbol table's section in ELF and its command in Mach-O both have this type."""
_TABLE_OF_OFFSETS = "_GLOBAL_OFFSET_TABLE_"
"""The loader defines this symbol itself."""


@functools.cache
def address_in_system(name: str) -> int | None:
    """Find a C function. Python is linked to C's library; Windows has its stack probe in ntdll."""
    for library in ("ucrtbase", "ntdll") if sys.platform == "win32" else (None,):
        if function := getattr(ctypes.CDLL(library), name, None):
            return ctypes.cast(function, ctypes.c_void_p).value
    return None


def undefined_symbols(code: bytes) -> set[str]:
    """Read an object file's undefined symbols, since LLVM adds calls that the text lacks."""
    if not code.startswith((_ELF, _MACH_O)):
        raise Unsupported("for this system, whose object files it cannot read")
    places = _names_in_elf(code) if code.startswith(_ELF) else _names_in_mach_o(code)
    names = {code[place : code.index(0, place)].decode() for place in places}
    return names - {"", _TABLE_OF_OFFSETS}


def _names_in_elf(code: bytes) -> Iterator[int]:
    first, size, count = struct.unpack_from("<40xQ10xHH", code)
    sections = [struct.unpack_from("<4xI16xQQI", code, first + k * size) for k in range(count)]
    for kind, start, length, names in sections:
        if kind == _SYMBOL_TABLE:
            for name, section in struct.iter_unpack("<I2xH16x", code[start : start + length]):
                if not section:
                    yield sections[names][1] + name


def _names_in_mach_o(code: bytes) -> Iterator[int]:
    header, symbol = struct.Struct("<16xI12x"), struct.Struct("<IxB10x")
    place = header.size
    for _ in range(*header.unpack_from(code)):
        kind, size = struct.unpack_from("<II", code, place)
        if kind == _SYMBOL_TABLE:
            start, count, names = struct.unpack_from("<8xIII", code, place)
            for name, section in symbol.iter_unpack(code[start : start + count * symbol.size]):
                if not section:
                    yield names + name + len("_")  # Mach-O puts that before each name.
        place += size
