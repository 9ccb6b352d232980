"""A kernel is a program compiled to a function of machine code, and one can call another.

Every kernel is `i64 kernel(ptr table, ptr bank, i64 lanes, ptr operands...)`. Its `table` holds
its own address and then a pointer for each of its `slots`. `lanes` has a bit for each lane in use.
It gives 0, or 1 if it has aborted, and then what it has written means nothing.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Primitive

from jaxdescent.native.arrays import Array, Stored
from jaxdescent.native.buffers import Buffer, aligned, allocate
from jaxdescent.native.code import Code, Module
from jaxdescent.native.elementwise import ELEMENTWISE
from jaxdescent.native.emitter import Emitter
from jaxdescent.native.llvm import Library, register_bytes
from jaxdescent.native.program import ABORT, EIGENVECTORS, Block, Step, Unsupported, Value
from jaxdescent.native.reductions import REDUCTIONS
from jaxdescent.native.registers import INDEX, POINTER, TYPES, Register
from jaxdescent.native.statements import STATEMENTS
from jaxdescent.native.views import PICKS, VIEWS

BANK = "bank"
_KNOWN = frozenset((*ELEMENTWISE, *PICKS, *REDUCTIONS, *STATEMENTS, *VIEWS))


class Scratch(NamedTuple):
    """Scratch memory is private to a worker. With no name, it is private to one kernel too."""

    name: Hashable = None


class Port(NamedTuple):
    """A port locates an input or an output of a kernel."""

    base: Hashable
    """The base is `BANK`, the number of an operand, or the name of a slot."""
    offset: int = 0
    is_varying: bool = True


_link = Primitive("link")
_link.multiple_results = True
_link.def_abstract_eval(lambda *_, name, types: [jax.core.ShapedArray(*kind) for kind in types])


def link(name: str, result: Any, *operands: Any) -> Any:
    """Call the kernel in the slot `name`, which need not exist yet. `result` has its types."""
    leaves, structure = jax.tree.flatten(result)
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return jax.tree.unflatten(structure, _link.bind(*operands, name=name, types=types))


def check(block: Block) -> None:
    """Refuse a user's function that would not give XLA's values, before work is spent on it.

    An eigenvector's sign is arbitrary, and only LAPACK gives XLA's. The library's own uses of
    them do not depend on it, nor do the derivatives of eigenvalues.
    """
    _check_rules(block)
    if any(step.name == EIGENVECTORS for step in block.all_steps()):
        raise Unsupported("a function of the eigenvectors from eigh")


def _check_rules(block: Block) -> None:
    steps = list(block.all_steps())
    for value in (
        *block.used,
        *block.outputs,
        *(v for s in steps for v in (*s.inputs, *s.outputs)),
    ):
        if value.dtype not in TYPES:
            raise Unsupported(f"numbers of type {value.dtype}")
    for step in steps:
        if step.name not in _KNOWN or _has_odd_form(step):
            raise Unsupported(f"the primitive {step.name}")


def _has_odd_form(step: Step) -> bool:
    is_applied = step.name == "scatter" and step.params["update_jaxpr"] is not None
    return is_applied or (step.name == "reshape" and step.params.get("dimensions") is not None)


def vary(block: Block, ports: Sequence[Port], width: int) -> None:
    if width > 1:
        for value, port in zip(block.inputs, ports, strict=True):
            value.is_varying = port.is_varying
        block.spread_variation()


class Kernel:
    """A kernel compiles one block. An output that has the port of an input replaces it."""

    def __init__(
        self, block: Block, inputs: Sequence[Port], outputs: Sequence[Port], width: int
    ) -> None:
        given = dict(zip(inputs, block.inputs, strict=True))
        changed = {
            p: v
            for p, v in zip(outputs, block.outputs, strict=True)
            if given.get(p) is not v and v.size
        }
        block, outputs = Block(block.inputs, block.steps, list(changed.values())), list(changed)
        _check_rules(block)
        vary(block, inputs, width)
        function = _Function(block, width)
        function.write(block, inputs, outputs)
        self.slots, self.scratch = list(function.slots), function.scratch
        self.links = {step.params["name"] for step in block.all_steps() if step.name == "link"}
        self.may_abort = any(step.name == ABORT for step in block.all_steps())
        self.reads = {port for port, v in zip(inputs, block.inputs, strict=True) if v in block.used}
        module = function.code.module
        self._library = Library(module.text, module.symbols, ("kernel",))
        self.digest = self._library.digest

    @functools.cached_property
    def address(self) -> int:
        return self._library.address("kernel")


def operator_kernels(
    block: Block, ports: Sequence[Port], width: int, name: str
) -> tuple[Kernel, Kernel]:
    """Compile a function of what lies at `ports`, a point and a vector, as two kernels.

    The first takes the point, and keeps all that does not depend on the vector. The second takes
    the vector and a token, as often as it is wanted.
    """
    vary(block, [*ports, Port(0), Port(0)], width)
    *given, _, vector = block.inputs
    first, second = block.split(given, vector, lambda step: step.name in VIEWS)
    kept, end = [], 0
    for value in first.outputs:
        kept.append(Port(Scratch(name), end, value.is_varying))
        size = value.size * value.dtype.itemsize * (width if value.is_varying else 1)
        end += aligned(max(size, 1))  # So that no two have the same port.
    return (
        Kernel(first, [*ports, Port(0), Port(0)], kept, width),
        Kernel(second, [*ports, Port(0), *kept], [Port(2)], width),
    )


def _lanes_for_one_item(block: Block) -> int:
    """Count how many of the block's widest floats a register holds."""
    dtypes = {value.dtype for step in block.all_steps() for value in step.outputs}
    return register_bytes() // max((d.itemsize for d in dtypes if d.kind == "f"), default=8)


class _Function:
    """The emitters of one kernel share this state."""

    statements = STATEMENTS

    def __init__(self, block: Block, width: int) -> None:
        self.has_items_in_lanes = width > 1
        self.code = Code(Module(width) if width > 1 else Module(_lanes_for_one_item(block), True))
        self.arrays: dict[Value, Array] = {}
        self.slots: dict[Hashable, Register] = {}
        self.scratch: dict[Scratch, int] = {}
        """The kernel needs this many bytes of each scratch slot."""
        self._temporaries: list[Buffer] = []

    def write(self, block: Block, inputs: Sequence[Port], outputs: Sequence[Port]) -> None:
        code, buffers = self.code, dict[Port, Buffer]()
        if self.has_items_in_lanes:
            code.frame.mask = Register(code, "%lanes", INDEX, False, 0).as_mask()

        def buffer(port: Port, value: Value) -> Buffer:
            if port not in buffers or not value.size:
                buffers[port] = self._buffer_at(port, value)
            return buffers[port]

        pairs = zip(inputs, block.inputs, strict=True)
        given = [Stored(buffer(port, v), v) if v in block.used else None for port, v in pairs]
        results = list(map(buffer, outputs, block.outputs))
        emitter = Emitter(self, block, dict.fromkeys(results))
        emitter.write(list(zip(emitter.run(given), results, strict=True)))
        self.scratch[Scratch()] = allocate(code, self._temporaries, self._slot(Scratch()))
        count = max((p.base + 1 for p in (*inputs, *outputs) if type(p.base) is int), default=0)
        operands = "".join(f", ptr %operand{number}" for number in range(count))
        code.define("kernel", f"i64 @kernel(ptr %table, ptr %bank, i64 %lanes{operands})", "i64 0")

    def new_buffer(self, like: Any, is_varying: bool = False) -> Buffer:
        is_varying = (is_varying or like.is_varying) and self.has_items_in_lanes
        self._temporaries.append(Buffer(self.code, like.size, like.dtype, is_varying))
        return self._temporaries[-1]

    def call(self, name: str, buffers: Sequence[Buffer]) -> None:
        code, table = self.code, self._slot(name)
        lanes = "1" if code.frame.mask is None else code.frame.mask.lanes().text
        address = code.fresh(f"load ptr, {table.typed}", POINTER, False)
        operands = "".join(f", {buffer.escape()}" for buffer in buffers)
        text = f"call i64 {address.text}({table.typed}, ptr %bank, i64 {lanes}{operands})"
        with code.when(code.fresh(text, INDEX, False).differs(0)):
            self.abort()

    def abort(self) -> None:
        """Return at once, since a check may be all that stands before an endless loop."""
        self.code.do(f"ret i64 1\n{self.code.name()[1:]}:")

    def _buffer_at(self, port: Port, value: Value) -> Buffer:
        code, (base, offset, is_varying) = self.code, port
        if base == BANK or type(base) is int:
            start = "%bank" if base == BANK else f"%operand{base}"
        else:
            start = self._slot(base).text
        pointer = Register(code, code.name(), POINTER, False, 0)
        code.entry.append(f"{pointer.text} = getelementptr i8, ptr {start}, i64 {offset}")
        is_varying = is_varying and self.has_items_in_lanes
        buffer = Buffer(code, value.size, value.dtype, is_varying, pointer)
        if type(base) is Scratch:
            end = offset + buffer.size * buffer.element_bytes
            self.scratch[base] = max(self.scratch.get(base, 0), end)
        return buffer

    def _slot(self, name: Hashable) -> Register:
        if name not in self.slots:
            self.slots[name] = pointer = Register(self.code, self.code.name(), POINTER, False, 0)
            self.code.entry += [
                f"{pointer.text}.slot = getelementptr ptr, ptr %table, i64 {len(self.slots)}",
                f"{pointer.text} = load ptr, ptr {pointer.text}.slot",
            ]
        return self.slots[name]
