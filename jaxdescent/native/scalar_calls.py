"""The rarer functions make a call for each lane, to the C standard library or to SciPy's."""

import ctypes
import functools

import numpy as np

from jaxdescent.native.code import Code
from jaxdescent.native.program import Unsupported
from jaxdescent.native.registers import Register, call, from_lanes, select, together
from jaxdescent.native.symbols import address_in_system

_DOUBLE = np.dtype("float64")


def from_c_library(name: str, *operands: Register) -> Register:
    operands = together(*operands)
    return call(
        _for_each_lane(name, address_in_system(name), operands), operands[0].dtype, *operands
    )


def from_scipy(name: str, *operands: Register) -> Register:
    operands = together(*operands)
    function = _for_each_lane(name, _address_in_scipy(name, len(operands)), operands, has_flag=True)
    return call(function, operands[0].dtype, *operands)


def unless_rare(is_rare: Register, usual: Register, name: str, *given: Register) -> Register:
    """Give `usual`, or where `is_rare` the C library's function, which is seldom called."""
    operands = together(usual, is_rare, *given)
    module, function = usual.code.module, f"rare.{name}.{operands[0].suffix}"
    if function not in module.definitions:
        code = Code(module)
        other, test, *arguments = inner = _parameters(code, operands)
        label = code.name()
        code.do(f"br i1 {test.anywhere().text}, label {label}, label {label}.usual, !prof !0")
        code.do(f"{label[1:]}.usual:\nret {other.typed}\n{label[1:]}:")
        result = select(test, from_c_library(name, *arguments), other)
        module.definitions["!0"] = '!0 = !{!"branch_weights", i32 1, i32 100000}'
        code.define(function, _header(function, inner, "alwaysinline"), result.typed)
    return call(function, usual.dtype, *operands)


def _for_each_lane(
    name: str, address: int | None, operands: tuple[Register, ...], has_flag: bool = False
) -> str:
    """Define a function that calls `address` for each lane, in float64, and give its name."""
    if not address:
        raise Unsupported(f"the function {name}")
    module, symbol = operands[0].code.module, f"jaxdescent.{name}"
    function = f"each.{name}.{operands[0].suffix}"
    if function not in module.definitions:
        code = Code(module)
        module.symbols[symbol], given = address, _parameters(code, operands)
        flag = [code.constant(0, np.dtype("int32"))] * has_flag
        parts = [
            call(symbol, _DOUBLE, *(x.lane(lane).astype(_DOUBLE) for x in given), *flag)
            for lane in range(module.width if given[0].is_varying else 1)
        ]
        result = (from_lanes(parts) if given[0].is_varying else parts[0]).astype(given[0].dtype)
        code.define(function, _header(function, given, "noinline"), result.typed)
    return function


def _parameters(code: Code, like: tuple[Register, ...]) -> list[Register]:
    return [Register(code, code.name(), x.dtype, x.is_varying, 0) for x in like]


def _header(name: str, parameters: list[Register], inlining: str) -> str:
    listed = ", ".join(x.typed for x in parameters)
    # Said to have no effect, so that LLVM drops a call whose result is not used.
    return f"internal {parameters[0].type} @{name}({listed}) {inlining} willreturn memory(none)"


@functools.cache
def _address_in_scipy(name: str, operands: int) -> int | None:
    """Find the float64 version. Cython exports each type's in a capsule named by its signature."""
    from scipy.special import cython_special

    python, capsule_type = ctypes.pythonapi, ctypes.py_object
    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, capsule_type)(("PyCapsule_GetName", python))
    open_capsule = ctypes.PYFUNCTYPE(ctypes.c_void_p, capsule_type, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", python)
    )
    wanted = f"double ({'double, ' * operands}int __pyx_skip_dispatch)".encode()
    for key, capsule in cython_special.__pyx_capi__.items():
        if (
            key.removeprefix("__pyx_fuse_").lstrip("_012") == name
            and signature_of(capsule) == wanted
        ):
            return open_capsule(capsule, wanted)
    return None
