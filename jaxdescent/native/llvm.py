"""LLVM is called through llvmlite, which is imported only when it is needed."""

import contextlib
import functools
import hashlib
import stat
import tempfile
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from jaxdescent.native.program import Unsupported
from jaxdescent.native.symbols import address_in_system, undefined_symbols

EVENT = "/jaxdescent/native_compile"
"""`jax.monitoring` records this event for each compilation."""
_DIGEST_BYTES = 16


@functools.cache
def _binding() -> Any:
    try:
        import llvmlite.binding as binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
    except (ImportError, OSError) as error:
        raise Unsupported(f"anything here, since llvmlite does not work ({error})") from error
    return binding


@functools.cache
def processor() -> tuple[str, str, str]:
    """Give the target triple, the processor's name, and its features."""
    binding = _binding()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # Not every system tells.
        features = ""
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def register_bytes() -> int:
    features = processor()[2].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def _target_machine() -> Any:
    triple, name, features = processor()
    target = _binding().Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, 2, relocation, "jitdefault", jit=True)


class Library:
    """A library holds a module's machine code, which is freed with it.

    Another thread compiles it, while Python goes on to trace the next.
    """

    def __init__(self, text: str, symbols: dict[str, int], functions: tuple[str, ...]) -> None:
        processor()
        jax.monitoring.record_event(EVENT)
        self.digest = _digest(text.encode()).hex()
        thread = ThreadPoolExecutor(1, "jaxdescent-llvm")
        self._loaded: Future[Any] = thread.submit(_load, text, symbols, functions, _cache_folder())
        thread.shutdown(wait=False)

    def address(self, function: str) -> int:
        try:
            return self._loaded.result()[1][function]
        except RuntimeError as error:
            raise Unsupported(f"this, since LLVM has refused it ({error})") from error


def _cache_folder() -> Path | None:
    """Give the folder of JAX's compilation cache, if it is set and on this computer."""
    config: Any = jax.config
    folder = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir
    return Path(folder) if folder and "://" not in str(folder) else None


def _load(text: str, symbols: dict[str, int], functions: tuple[str, ...], folder: Any) -> Any:
    binding = _binding()
    compiled = _through_cache(text, folder) if folder else _compile(text)
    for name in undefined_symbols(compiled):
        # LLVM would load the code without it, and the first call would crash the process.
        if not (address := symbols.get(name) or address_in_system(name)):
            raise Unsupported(f"this here, since the system lacks the function {name}")
        binding.add_symbol(name, address)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(compiled))
    engine.finalize_object()
    return (engine, compiled), {name: engine.get_function_address(name) for name in functions}


def _compile(text: str) -> bytes:
    """Compile to object code. The text is simplified already, so few passes repay their time."""
    binding, machine = _binding(), _target_machine()
    module = binding.parse_assembly(text, binding.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = binding.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.add_simplify_cfg_pass()
    passes.run(
        module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options())
    )
    return machine.emit_object(module)


def _through_cache(text: str, folder: Path) -> bytes:
    """Compile, or read the cache. A file begins with its digest, as damaged code would crash."""
    key = repr((text, processor(), _binding().llvm_version_info)).encode()
    path = folder / f"jaxdescent-{_digest(key).hex()}"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_DIGEST_BYTES] == _digest(stored[_DIGEST_BYTES:]):
            return stored[_DIGEST_BYTES:]
    compiled = _compile(text)
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=path.name) as drafts:
            (draft := Path(drafts, "code")).touch(stat.S_IRUSR | stat.S_IWUSR)
            draft.write_bytes(_digest(compiled) + compiled)
            draft.replace(path)
    return compiled


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=_DIGEST_BYTES).digest()
