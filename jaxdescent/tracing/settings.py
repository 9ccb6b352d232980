"""Some of JAX's state is in no argument: its settings, and whether it is tracing."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _OUTSIDE = get_opaque_trace_state()

# Every setting that a `with` block changes for one thread only.
_SETTINGS = [value for value in vars(jax).values() if isinstance(value, type(jax.enable_x64))]


def is_eager() -> bool:
    """Say whether the caller is outside every JAX transformation."""
    return get_opaque_trace_state() == _OUTSIDE


def is_jit_disabled() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def current_settings() -> tuple[Any, ...]:
    return jax.sharding.get_abstract_mesh(), *(setting.value for setting in _SETTINGS)


def with_callers_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` to run later, or on another thread, as it would here and now."""
    values, disables_jit = [setting.value for setting in _SETTINGS], is_jit_disabled()

    @functools.wraps(function)
    def wrapped(*args: Any) -> Any:
        with contextlib.ExitStack() as stack:
            stack.enter_context(jax.disable_jit(disables_jit))
            for setting, value in zip(_SETTINGS, values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(*args)

    return wrapped
