"""A register stands for a number in the code, with Python's operators and XLA's meanings."""

import operator
import struct
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxdescent.native.llvm import processor

if TYPE_CHECKING:
    from jaxdescent.native.code import Code

BOOL, INDEX, POINTER = np.dtype(bool), np.dtype("int64"), np.dtype(object)
TYPES = {
    BOOL: "i1",
    POINTER: "ptr",
    np.dtype("float32"): "float",
    np.dtype("float64"): "double",
    **{np.dtype(f"{kind}int{bits}"): f"i{bits}" for kind in ("", "u") for bits in (8, 16, 32, 64)},
}
_COMMUTATIVE = frozenset(("add", "mul", "and", "or", "xor"))
_FOLDS = {name: getattr(operator, f"__{name}__") for name in (*_COMMUTATIVE, "sub")}


def literal(number: Any) -> str:
    if number.dtype.kind == "f":
        return f"0x{struct.pack('>d', number).hex()}"
    return str(number.item()).lower()


class Ramp(NamedTuple):
    """A ramp says that an index is `first + stride·lane`, in the lanes where `guard` holds."""

    first: "Register"
    stride: int
    guard: "Register | None" = None


class Register:
    """A register holds one number for all lanes, or if it is varying one for each."""

    __slots__ = ("code", "constant", "depth", "dtype", "is_varying", "ramp", "text")
    __array_priority__ = 100

    def __init__(
        self,
        code: "Code",
        text: str,
        dtype: np.dtype,
        is_varying: bool,
        depth: int,
        constant: Any = None,
    ) -> None:
        self.code, self.text, self.dtype, self.is_varying = code, text, dtype, is_varying
        self.depth, self.constant = depth, constant
        """The register is made `depth` loops deep. `constant` is its value, if that is known."""
        self.ramp: Ramp | None = None

    @property
    def type(self) -> str:
        return self.code.type(self.dtype, self.is_varying)

    @property
    def typed(self) -> str:
        return f"{self.type} {self.text}"

    @property
    def suffix(self) -> str:
        """Spell the register's type as the name of an intrinsic does."""
        kind = "f" if self.dtype.kind == "f" else "i"
        return f"v{self.code.width}" * self.is_varying + f"{kind}{8 * self.dtype.itemsize}"

    def like(self, number: Any) -> "Register":
        return number if type(number) is Register else self.code.constant(number, self.dtype)

    def derive(self, text: str, dtype: np.dtype | None = None) -> "Register":
        return self.code.pure(text, dtype or self.dtype, self.is_varying, self.depth)

    def spread(self, is_wanted: bool = True) -> "Register":
        """Give the value with a copy in each lane."""
        if self.is_varying or not is_wanted:
            return self
        code, dtype = self.code, self.dtype
        if self.constant is not None:
            return Register(code, f"splat ({self.typed})", dtype, True, 0, self.constant)
        vector = code.type(dtype, True)
        one = code.pure(
            f"insertelement {vector} poison, {self.typed}, i32 0", dtype, True, self.depth
        )
        return one.derive(
            f"shufflevector {one.typed}, {vector} poison, <{code.width} x i32> zeroinitializer"
        )

    def instruction(self, name: str, other: Any, dtype: np.dtype | None = None) -> "Register":
        a, b = together(self, self.like(other))
        text = f"{name} {a.typed}, {b.text}"
        return self.code.pure(text, dtype or a.dtype, a.is_varying, max(a.depth, b.depth))

    def intrinsic(self, name: str, *others: Any) -> "Register":
        operands = together(self, *map(self.like, others))
        return call(f"llvm.{name}.{operands[0].suffix}", self.dtype, *operands)

    def _arithmetic(self, name: str, other: Any) -> "Register":
        a, b = self, self.like(other)
        if a.constant is not None and b.constant is not None:
            with np.errstate(all="ignore"):
                return a.like(_FOLDS[name](a.constant, b.constant))
        if name in _COMMUTATIVE and (
            a.constant is not None or (b.constant is None and b.text < a.text)
        ):
            a, b = b, a
        if b.constant is not None:
            is_one = b.constant == 1 and (name == "mul" or (name == "and" and a.dtype == BOOL))
            if is_one or (b.constant == 0 and name in ("add", "sub", "or", "xor")):
                return a
        # As in XLA, a product may be fused with the sum that takes it.
        result = a.instruction(f"f{name} contract" if a.dtype.kind == "f" else name, b)
        if a.ramp or b.ramp:
            result.ramp = _ramp_of(name, a, b)
        return result

    def __add__(self, other: Any) -> "Register":
        return self._arithmetic("add", other)

    def __sub__(self, other: Any) -> "Register":
        return self._arithmetic("sub", other)

    def __rsub__(self, other: Any) -> "Register":
        return self.like(other) - self

    def __mul__(self, other: Any) -> "Register":
        return self._arithmetic("mul", other)

    def __and__(self, other: Any) -> "Register":
        return self._arithmetic("and", other)

    def __or__(self, other: Any) -> "Register":
        return self._arithmetic("or", other)

    def __xor__(self, other: Any) -> "Register":
        return self._arithmetic("xor", other)

    __radd__, __rmul__, __rand__, __ror__ = __add__, __mul__, __and__, __or__

    def __truediv__(self, other: Any) -> "Register":
        return self.instruction("fdiv", other)

    def __rtruediv__(self, other: Any) -> "Register":
        return self.like(other) / self

    def __lshift__(self, bits: Any) -> "Register":
        return self.instruction("shl", bits)

    def __rshift__(self, bits: Any) -> "Register":
        """Shift right, with zeros coming in."""
        return self.instruction("lshr", bits)

    def __neg__(self) -> "Register":
        if self.dtype.kind != "f":
            return 0 - self
        return (
            self.derive(f"fneg {self.typed}")
            if self.constant is None
            else self.like(-self.constant)
        )

    def __invert__(self) -> "Register":
        return self ^ ~self.dtype.type(0)

    def __abs__(self) -> "Register":
        return self.intrinsic("fabs") if self.dtype.kind == "f" else select(self < 0, -self, self)

    def compare(self, test: str, other: Any) -> "Register":
        """Compare by `test`: "eq", "ne", "lt", "le", "gt" or "ge". Only "ne" holds for NaN."""
        other, kind = self.like(other), self.dtype.kind
        if self.constant is not None and other.constant is not None:
            return self.code.constant(getattr(operator, test)(self.constant, other.constant), BOOL)
        if kind == "f":
            return self.instruction("fcmp une" if test == "ne" else f"fcmp o{test}", other, BOOL)
        sign = "" if test in ("eq", "ne") else "s" if kind == "i" else "u"
        return self.instruction(f"icmp {sign}{test}", other, BOOL)

    def __bool__(self) -> bool:
        raise TypeError("A register has no truth value until the code runs.")

    def __lt__(self, other: Any) -> "Register":
        return self.compare("lt", other)

    def __le__(self, other: Any) -> "Register":
        return self.compare("le", other)

    def __gt__(self, other: Any) -> "Register":
        return self.compare("gt", other)

    def __ge__(self, other: Any) -> "Register":
        return self.compare("ge", other)

    def equals(self, other: Any) -> "Register":
        return self.compare("eq", other)

    def differs(self, other: Any) -> "Register":
        return self.compare("ne", other)

    def astype(self, dtype: Any) -> "Register":
        """Convert to `dtype`. A float that does not fit an integer saturates; NaN gives 0."""
        old, new = self.dtype, np.dtype(dtype)
        if old == new:
            return self
        if new == BOOL:
            return self.differs(0)
        if self.constant is not None and (old.kind != "f" or new.kind == "f"):
            with np.errstate(all="ignore"):
                return self.code.constant(self.constant.astype(new), new)
        if old.kind == "f" and new.kind != "f":
            suffix = Register(self.code, "", new, self.is_varying, 0).suffix
            sign = "s" if new.kind == "i" else "u"
            return call(f"llvm.fpto{sign}i.sat.{suffix}.{self.suffix}", new, self)
        if old.kind == "f":
            name = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        elif new.kind == "f":
            name = "sitofp" if old.kind == "i" else "uitofp"
        elif old == BOOL or new.itemsize > old.itemsize:
            name = "sext" if old.kind == "i" else "zext"
        else:
            name = "trunc" if new.itemsize < old.itemsize else "bitcast"
        return self._cast(name, new)

    def view(self, dtype: Any) -> "Register":
        return self._cast("bitcast", np.dtype(dtype))

    def _cast(self, name: str, dtype: np.dtype) -> "Register":
        return self.derive(
            f"{name} {self.typed} to {self.code.type(dtype, self.is_varying)}", dtype
        )

    def lanes(self) -> "Register":
        """Pack a condition into an integer, with a bit for each lane in which it holds."""
        code = self.code
        if code.width == 1:
            return self.astype(INDEX)
        packed = code.pure(
            f"bitcast {self.spread().typed} to i{code.width}", INDEX, False, self.depth
        )
        return packed.derive(f"zext i{code.width} {packed.text} to i64")

    def as_mask(self) -> "Register":
        """Unpack such an integer as `lanes` gives into a condition."""
        code = self.code
        if code.width == 1:
            return self.differs(0)
        bits = self.derive(f"trunc {self.typed} to i{code.width}")
        text = f"bitcast i{code.width} {bits.text} to {code.type(BOOL, True)}"
        return code.pure(text, BOOL, True, self.depth)

    def anywhere(self) -> "Register":
        return self.lanes().differs(0) if self.is_varying else self

    def lane(self, number: int) -> "Register":
        text = f"extractelement {self.typed}, i32 {number}"
        return self.code.pure(text, self.dtype, False, self.depth) if self.is_varying else self

    def rotated(self, count: int) -> "Register":
        """Give each lane the value of the one that is `count` further on, around the end."""
        width = self.code.width
        picks = ", ".join(f"i32 {(lane + count) % width}" for lane in range(width))
        return self.derive(
            f"shufflevector {self.typed}, {self.type} poison, <{width} x i32> <{picks}>"
        )

    def shifted(self, offset: Any, element: str = "i8") -> "Register":
        """Give the pointer that is `offset` elements beyond this one."""
        if type(offset) is int and offset == 0:
            return self
        offset = offset if type(offset) is Register else self.code.constant(offset, INDEX)
        text = f"getelementptr {element}, ptr {self.text}, i64 {offset.text}"
        return self.code.pure(text, POINTER, False, max(self.depth, offset.depth))


def _ramp_of(name: str, a: Register, b: Register) -> Ramp | None:
    """Give the ramp of an instruction's result, or None. Any constant factor is `b`."""
    u, v = (x.ramp if x.is_varying else Ramp(x, 0) for x in (a, b))
    if u is None or v is None:
        return None
    guard = u.guard if v.guard is None else v.guard if u.guard is None else u.guard & v.guard
    if name in ("add", "sub"):
        return Ramp(_FOLDS[name](u.first, v.first), _FOLDS[name](u.stride, v.stride), guard)
    if name == "mul" and b.constant is not None:
        return Ramp(u.first * v.first, u.stride * int(b.constant), guard)
    return None


def together(*registers: Register) -> tuple[Register, ...]:
    """Make all the registers varying, if any is."""
    if not any(register.is_varying for register in registers):
        return registers
    return tuple(register.spread() for register in registers)


def from_lanes(parts: list[Register]) -> Register:
    code, dtype, text = parts[0].code, parts[0].dtype, "poison"
    depth, vector = max(part.depth for part in parts), code.type(dtype, True)
    for number, part in enumerate(parts):
        whole = code.pure(
            f"insertelement {vector} {text}, {part.typed}, i32 {number}", dtype, True, depth
        )
        text = whole.text
    return whole


def call(name: str, dtype: np.dtype, *operands: Register) -> Register:
    """Call a function that has no effect."""
    first, code = operands[0], operands[0].code
    result = code.type(dtype, first.is_varying)
    if name not in code.module.definitions:
        code.declare(name, result, *(operand.type for operand in operands))
    text = f"call {result} @{name}({', '.join(operand.typed for operand in operands)})"
    return code.pure(text, dtype, first.is_varying, max(operand.depth for operand in operands))


def select(condition: Register, chosen: Any, other: Any) -> Register:
    """Choose between two registers, of which one may be a plain number."""
    model = chosen if type(chosen) is Register else other
    chosen, other = model.like(chosen), model.like(other)
    if condition.constant is not None or chosen is other:
        return chosen if condition.constant else other
    test, a, b = together(condition, chosen, other)
    text = f"select {test.typed}, {a.typed}, {b.typed}"
    return test.code.pure(text, a.dtype, a.is_varying, max(test.depth, a.depth, b.depth))


def maximum(a: Register, b: Any) -> Register:
    return _extreme("gt", a, a.like(b))


def minimum(a: Register, b: Any) -> Register:
    return _extreme("lt", a, a.like(b))


def _extreme(test: str, a: Register, b: Register) -> Register:
    """Give the maximum or minimum. It is NaN if either is, and −0 counts as less than 0."""
    a, b = (b, a) if b.constant is not None else (a, b)
    if a.dtype.kind == "f":
        if a.constant is None or np.isnan(a.constant):
            return _of_floats(test, a, b)
        if a.constant == 0 and np.signbit(a.constant) == (test == "lt"):
            test = "ge" if test == "gt" else "le"  # This zero beats the other.
    return select(a.compare(test, b), a, b)


def _of_floats(test: str, a: Register, b: Register) -> Register:
    """Give the extreme of any two floats, on x86 in half the time that LLVM's own sequence takes.

    On x86 each `select` is one instruction. The two differ only for a NaN or zeros of both signs,
    when the OR of their bits is NaN or −0. For a maximum, subtracting their XOR makes that −0 a +0.
    """
    if not processor()[0].startswith("x86"):
        return a.intrinsic("maximum" if test == "gt" else "minimum", b)
    bits = f"uint{8 * a.dtype.itemsize}"
    one, other = (select(x.compare(test, y), x, y).view(bits) for x, y in ((a, b), (b, a)))
    union = (one | other).view(a.dtype)
    return union if test == "lt" else union - (one ^ other).view(a.dtype)
