"""`multistart` runs one solve from each of many starts."""

from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh

from jaxdescent.options.options import Options
from jaxdescent.problem.precision import in_precision_of
from jaxdescent.run.dispatch import solve_many
from jaxdescent.storage.archive import FilePath
from jaxdescent.sweep.sweep import Sweep


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    args_axes: Any = None,
    mesh: Mesh | None = None,
    lanes: int | None = None,
    workers: int | None = None,
    checkpoint: FilePath | None = None,
    **options: Any,
) -> Sweep:
    """Minimise `fun` from each of `starts`. Each gives what `minimize` would, to round-off.

    Called eagerly it uses every core. It also works under `jit`, `vmap` and `grad`.

    Args:
        fun: As for `minimize`: a function of one start.
        starts: Like `x0`, with a leading axis on every array.
        args: Further arguments of `fun`.
        args_axes: Which axis of each of `args` has one entry per start, as `vmap`'s
            `in_axes`. With None, all starts share them.
        mesh: Spread the starts over all the devices of this mesh.
        lanes: How many starts each worker or device runs side by side. None chooses.
        workers: How many threads an eager call without `mesh` uses. None is one a core.
        checkpoint: A file in which an eager call keeps its finished work. The same call goes on
            from there.
        **options: Any option of `minimize`. They apply to every start.

    Returns:
        A `Sweep`, with `results`, `best` and `minima()`.

    Raises:
        Interrupted: On Ctrl-C in an eager call on one host, with the sweep so far.
        ValueError: If `checkpoint` is of other starts, data, options or another objective.
    """
    of_sweep: Any = {"mesh": mesh, "lanes": lanes, "workers": workers, "checkpoint": checkpoint}

    def solve() -> Sweep:
        checked = Options.read(fun, **options)
        return solve_many(checked, starts, args, args_axes=args_axes, **of_sweep)

    return in_precision_of(starts, solve)
