"""Array types, and the helpers that every jit-compatible function needs."""

import reprlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dsps_bc.errors import InputError
from dsps_bc.numerics.priors import PriorRow, is_prior

Scalar = float | Float[Array, ""]
AnyArray = Array | np.ndarray
Scalars = float | Float[Array, "..."]
"""One number, or one for each galaxy of a batch."""

_SUMMED_BLOCK = 64


def matmul(a: AnyArray, b: AnyArray) -> Array:
    """`a @ b` at full precision: a GPU would otherwise keep only ten bits of a float32."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def matvec_in_blocks(matrix: AnyArray, vector: AnyArray) -> Array:
    """`matrix @ vector`, summed in blocks. Some kernels add a long row in order, with 20 times the rounding error."""
    padding = (0, -len(vector) % _SUMMED_BLOCK)
    rows = jnp.pad(matrix, ((0, 0), padding)).reshape(len(matrix), -1, _SUMMED_BLOCK)
    blocks = jnp.pad(vector, padding).reshape(-1, _SUMMED_BLOCK)
    return jnp.einsum("rbk,bk->rb", rows, blocks, precision=jax.lax.Precision.HIGHEST).sum(axis=1)


def map_in_batches(function: Callable[[Any], Any], arguments: Any, at_once: int) -> Any:
    """`jax.lax.map` with a batch size. Unlike that, it allows results that are empty arrays."""
    outlines = []

    def not_empty(own: Any) -> list[Array]:
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, function(own)))
        outlines.append((structure, [(leaf.shape, leaf.dtype) for leaf in leaves]))
        return [leaf for leaf in leaves if leaf.size]

    found = iter(jax.lax.map(not_empty, arguments, batch_size=at_once))
    count, (structure, kinds) = len(jax.tree.leaves(arguments)[0]), outlines[0]
    return structure.unflatten(
        [next(found) if all(shape) else jnp.zeros((count, *shape), kind) for shape, kind in kinds]
    )


def in_float64() -> bool:
    """Whether JAX works in float64 here. A `with` block's setting does not reach other threads or processes."""
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def is_traced(*values: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `grad` or `vmap`, and so cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))  # pyright: ignore[reportAttributeAccessIssue]


def refuse_units(name: str, value: Any) -> None:
    """Raise `InputError` for an astropy quantity, whose unit would otherwise be dropped unseen."""
    if (unit := getattr(value, "unit", None)) is not None and str(unit):
        raise InputError(f"{name} carries a unit ({unit}). Pass plain numbers in the documented unit.")


def require(name: str, value: Any, test: Callable[[np.ndarray], Any], expected: str) -> None:
    """Raise `InputError` if `value` fails `test`. A traced value passes unchecked, and so does a prior."""
    if is_prior(value) or isinstance(value, PriorRow) or is_traced(value):
        return
    refuse_units(name, value)
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be {expected}; got {reprlib.repr(value)}.") from None
    if not np.all(test(array)):
        raise InputError(f"{name} must be {expected}; got {np.array2string(array, threshold=8)}.")


def as_floats(values: Any) -> Array:
    """A list or array as a floating-point JAX array."""
    refuse_units("An array", values)
    # Through NumPy, which also takes table columns and the byte order of FITS files.
    return jnp.asarray(values if is_traced(values) else np.asarray(values, dtype=float), dtype=float)


def as_row(values: Any) -> Any:
    """As `as_floats`, for a component's field: a list that holds priors stays one."""
    if isinstance(values, list | tuple) and any(map(is_prior, values)):
        return PriorRow(tuple(values))
    return values if isinstance(values, PriorRow) else as_floats(values)


def on_device(tree: Any) -> Any:
    """A pytree with its arrays on the device. Those that are there stay the same objects, which batches can share."""
    leaves, structure = jax.tree.flatten(tree)
    moved = iter(jax.device_put([leaf for leaf in leaves if not isinstance(leaf, jax.Array)]))
    return structure.unflatten([leaf if isinstance(leaf, jax.Array) else next(moved) for leaf in leaves])
