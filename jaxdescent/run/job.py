"""A sweep's inputs are split into what all starts share and what each has of its own."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdescent.machine.machine import Machine
from jaxdescent.machine.outer_loop import OuterLoop
from jaxdescent.options.options import Options
from jaxdescent.problem.layout import is_number_list, prepare_start, spread_prefix
from jaxdescent.run.task import Task
from jaxdescent.tracing.sharding import on_one_device, row_type, sharded_like_rows, strong
from jaxdescent.tracing.skeleton import is_array, is_key, split


@dataclasses.dataclass(frozen=True)
class _Own:
    """A mark stands for a leaf that differs from start to start. PRNG keys travel as raw bits."""

    type: Any
    key_kind: Any


class Job(NamedTuple):
    """A job is a batch of solves. Marks stand for its per-start arrays, which go as `rows`."""

    options: Options
    start: Any
    lanes: int | None
    outer: OuterLoop
    carry: Any = jax.tree.structure(None)
    """The starts go on from a carry of this structure, whose leaves are the last `rows`."""
    kind: type[Task] = Task

    @classmethod
    def of(
        cls,
        options: Options,
        start: Any,
        args: Any,
        lanes: int | None,
        has_mesh: bool,
        outer_of: Callable[[Options], OuterLoop],
    ) -> tuple["Job", Any]:
        """Make a job of what `part_inputs` marked. Also give the `args` that its trace takes."""
        types = types_of((start, args))
        with on_one_device(types) if has_mesh else contextlib.nullcontext(types) as seen:
            options, taken = options.traced(*seen)
            outer = outer_of(options).traced(seen[0])
        given = dict(zip(map(id, jax.tree.leaves(seen[1])), jax.tree.leaves(args), strict=True))
        return cls(options, start, lanes, outer), jax.tree.map(lambda leaf: given[id(leaf)], taken)

    @property
    def point(self) -> Any:
        """In a batch, marks stand for these variables of one start."""
        return self.kind.point_of(self.start)

    def as_batch(self, convert: Callable[[Any], Any] = strong) -> tuple["Job", list[Any]]:
        """Give the job and the rows of a batch of one, from a start that has no marks."""
        arrays, skeleton = split(self.start)
        tables = [convert(array)[None] for array in arrays]
        return self._replace(start=skeleton.fill(map(mark_of, tables))), list(map(as_row, tables))

    def task(self, args: tuple[Any, ...], row: Sequence[Array]) -> Task:
        job, args = fill_marks((self, args), row)
        return self.kind(job.options, job.start, job.outer, args, self.carry_in(row))

    def machine(self, args: tuple[Any, ...], row: Sequence[Array]) -> tuple[Machine, Array]:
        """Give the machine and the first vector of one start."""
        task = self.task(args, row)
        return task.machine, task.x

    def first_carry(self, args: tuple[Any, ...], row: Sequence[Array], number: Array) -> Any:
        task = self.task(args, row)
        return task.outer.first(task.machine, task.x, number)

    def first_carries(self, args: tuple[Any, ...], rows: Sequence[Array]) -> Any:
        numbers = sharded_like_rows(jax.numpy.arange(rows[0].shape[0], dtype="int32"), rows[0])
        return jax.vmap(partial(self.first_carry, args))(rows, numbers)

    def carrying(self, rows: Sequence[Any], carries: Any) -> tuple["Job", list[Any]]:
        """Give the job and the rows of starts that go on from these `carries`."""
        return self._replace(carry=jax.tree.structure(carries)), self.with_carry(rows, carries)

    def carry_in(self, row: Sequence[Any]) -> Any:
        return self.carry.unflatten(row[len(row) - self.carry.num_leaves :])

    def with_carry(self, row: Sequence[Any], carry: Any) -> list[Any]:
        return [*row[: len(row) - self.carry.num_leaves], *jax.tree.leaves(carry)]


def fill_marks(marked: Any, arrays: Sequence[Any]) -> Any:
    """Put `arrays` back where `part_inputs` took them from."""
    remaining = iter(arrays)

    def fill(leaf: Any) -> Any:
        if not isinstance(leaf, _Own):
            return leaf
        if leaf.key_kind is None:
            return next(remaining)
        return jax.random.wrap_key_data(next(remaining), impl=leaf.key_kind)

    return jax.tree.map(fill, marked)


def types_of(marked: Any) -> Any:
    """Put the type of one start's own array in place of each mark."""
    return jax.tree.map(lambda leaf: leaf.type if is_mark(leaf) else leaf, marked)


def mark_of(table: Any) -> _Own:
    """Give the mark for an array that has a row for each start, or for the type of one."""
    kind = jax.random.key_impl(jax.numpy.zeros((), table.dtype)) if is_key(table) else None
    return _Own(row_type(table), kind)


def as_row(table: Any) -> Any:
    """Give a per-start array, or its type, as it goes among the `rows`: a key as its bits."""
    if not is_key(table):
        return table
    is_type = isinstance(table, jax.ShapeDtypeStruct)
    return jax.eval_shape(jax.random.key_data, table) if is_type else jax.random.key_data(table)


def count_marks(tree: Any) -> int:
    return sum(map(is_mark, jax.tree.leaves(tree)))


def is_mark(leaf: Any) -> bool:
    return isinstance(leaf, _Own)


def prepare_starts(starts: Any) -> Any:
    if type(starts) in (list, tuple) and all(map(is_number_list, starts)):
        starts = np.asarray(starts)
    return prepare_start(starts, "starts")


def part_inputs(starts: Any, args: tuple[Any, ...], args_axes: Any) -> tuple[Any, Any, list[Any]]:
    """Give `starts` and `args` with marks for per-start leaves, and those leaves, axis first."""
    rows: list[Any] = []
    sizes: list[tuple[str, int]] = []

    def take(name: str, leaf: Any, axis: int) -> _Own:
        if not (is_array(leaf) and -leaf.ndim <= axis < leaf.ndim):
            what = f"shape {leaf.shape}" if is_array(leaf) else repr(leaf)
            raise ValueError(
                f"{name} must have an axis {axis} with one entry per start; got {what}. To join a "
                "list of single ones, use jax.tree.map(lambda *each: jnp.stack(each), *singles)."
            )
        if axis != 0:
            leaf = (np if isinstance(leaf, np.ndarray) else jax.numpy).moveaxis(leaf, axis, 0)
        sizes.append((name, len(leaf)))
        rows.append(strong(as_row(leaf)))
        return mark_of(leaf)

    start = jax.tree.map(lambda leaf: take("starts", leaf, 0) if is_array(leaf) else leaf, starts)
    leaves, structure = jax.tree.flatten(args)
    marked = [
        leaf if axis is None or _is_setting(leaf) else take("args under args_axes", leaf, axis)
        for leaf, axis in zip(leaves, _read_axes(args_axes, args), strict=True)
    ]
    if len({size for _, size in sizes}) > 1:
        listed = ", ".join(f"{size} in {name}" for name, size in dict.fromkeys(sizes))
        raise ValueError(
            f"starts, and the args that args_axes maps, must agree on the number of starts; got "
            f"{listed}. To use one start for many data sets, repeat it with jnp.broadcast_to."
        )
    if sizes[0][1] == 0:
        raise ValueError("starts must hold at least one start, but its leading axis is empty.")
    return start, jax.tree.unflatten(structure, marked), rows


def part_multipliers(given: Any, starts: int) -> tuple[Any, list[Any]]:
    """Mark a guess at the multipliers, and give its rows. They go first, as a job's options do."""
    leaves, structure = jax.tree.flatten(given)
    if not all(is_array(leaf) and leaf.shape[:1] == (starts,) for leaf in leaves):
        raise ValueError(
            f"multipliers must have a row for each of the {starts:,} starts, as those of a sweep's "
            f"results do; got the shapes {list(map(np.shape, leaves))}."
        )
    return jax.tree.unflatten(structure, map(mark_of, leaves)), list(map(strong, leaves))


def _is_setting(leaf: Any) -> bool:
    return isinstance(leaf, str) or callable(leaf)


def _read_axes(args_axes: Any, args: tuple[Any, ...]) -> list[int | None]:
    if isinstance(args_axes, list):
        args_axes = tuple(args_axes)
    if isinstance(args_axes, tuple) and len(args_axes) != len(args):
        raise ValueError(
            f"args_axes must have one entry for each of the {len(args)} args; got {args_axes!r}."
        )
    axes = spread_prefix("args_axes", args_axes, args)
    if not all(axis is None or type(axis) is int for axis in axes):
        raise TypeError(
            f"args_axes must be None, an int, or a tuple with one of those for each of args, "
            f"as vmap's in_axes; got {args_axes!r}."
        )
    return axes
