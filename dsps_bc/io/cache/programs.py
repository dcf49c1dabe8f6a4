"""Traced programs, kept with `jax.export`. JAX's own cache spares compiling them, but not tracing them."""

import functools
import inspect
import json
import sys
import threading
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jax

from dsps_bc.io.cache.folder import Folder
from dsps_bc.io.cache.skeleton import ForeignError, describe, rebuild
from dsps_bc.numerics.arrays import in_float64
from dsps_bc.numerics.compiling import options_for, plainly_compiled

Function = Callable[..., Any]


@functools.cache
def _libraries() -> list[str]:
    return [version(name) for name in ("jax", "jaxlib", "numpyro", "optax", "equinox", "numpy")]


def _name(function: Function) -> str | None:
    """That of one of this package's own functions; None for any other, such as a transformation of one."""
    module, name = getattr(function, "__module__", None) or "", getattr(function, "__qualname__", "")
    found = functools.reduce(lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules.get(module))
    return f"{module}.{name}" if found is function and module.startswith("dsps_bc.") else None


def _load(folder: Folder, key: str) -> tuple[Any, Any] | None:
    if (kept := folder.read(key)) is None:
        return None
    header, _, program = kept.tobytes().partition(b"\n")
    return jax.export.deserialize(bytearray(program)), rebuild(json.loads(header))


def _export(folder: Folder, key: str, call: Function, leaves: list[Any]) -> tuple[Any, Any]:
    structures = []

    def flat(*leaves: Any) -> list[Any]:
        answer, structure = jax.tree.flatten(call(*leaves))
        structures.append(structure)
        return answer

    program = jax.export.export(jax.jit(flat))(*leaves).serialize()
    folder.write(key, json.dumps(describe(structures[0])).encode() + b"\n" + program)
    # What was just read back compiles to the same executable as it will in the next command.
    return jax.export.deserialize(program), structures[0]


def kept(folder: Folder, function: Function, static: tuple[str, ...]) -> Function | None:
    """The function, traced only for arguments of a kind that no earlier command gave it."""
    if (name := _name(function)) is None:
        return None
    names, plain = list(inspect.signature(function).parameters), plainly_compiled(function, static)
    programs: dict[Any, tuple[Function, Any] | None] = {}
    lock = threading.Lock()

    def program(kind: tuple, leaves: list[Any]) -> tuple[Function, Any] | None:
        structure, fixed, types, precise = kind

        def call(*leaves: Any) -> Any:
            return function(**structure.unflatten(leaves), **dict(fixed))

        try:
            settings = [_libraries(), jax.default_backend(), precise, jax.config.values["jax_default_matmul_precision"]]
            key = json.dumps([name, settings, describe(structure), describe(fixed), list(map(repr, types))])
            exported, answer = _load(folder, key) or _export(folder, key, call, leaves)
        except ForeignError:
            return None

        def run(*leaves: Any) -> Any:
            return exported.call(*leaves)

        run.__name__ = function.__name__
        # With its device named, one executable serves arguments from the host and from other programs alike.
        device = jax.sharding.make_single_device_sharding(jax.local_devices()[0])
        return jax.jit(run, in_shardings=device, compiler_options=options_for(function)), answer

    @functools.wraps(function, updated=())
    def dispatch(*arguments: Any) -> Any:
        given = dict(zip(names, arguments, strict=False))
        fixed = tuple((each, given.pop(each)) for each in static)
        leaves, structure = jax.tree.flatten(given)
        kind = (structure, fixed, tuple(map(jax.typeof, leaves)), in_float64())
        with lock:
            if kind not in programs:
                programs[kind] = program(kind, leaves)
        found = programs[kind]
        return plain(*arguments) if found is None else found[1].unflatten(found[0](*leaves))

    return dispatch
