"""Methods and line searches derive from `Component`."""

import dataclasses
from typing import Any, dataclass_transform

import jax


@dataclass_transform()
class Component:
    """Each subclass becomes a dataclass and a pytree.

    Array fields are therefore data: they can be traced and differentiated, and new
    values do not recompile. Any other field is part of the compiled program.
    """

    @property
    def has_users_code(self) -> bool:
        """Say whether its class is from outside this package, or it holds a function."""
        is_ours = type(self).__module__.startswith("jaxdescent.")
        return not is_ours or any(map(callable, jax.tree.leaves(self, is_leaf=callable)))

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(unsafe_hash=True)(cls)

        def rebuild(names: tuple[str, ...], values: Any) -> Component:
            # JAX rebuilds pytrees around placeholders, which `__init__` would refuse.
            component = object.__new__(cls)
            vars(component).update(zip(names, values, strict=True))
            return component

        jax.tree_util.register_pytree_node(
            cls, lambda component: (vars(component).values(), tuple(vars(component))), rebuild
        )
