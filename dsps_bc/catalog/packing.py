"""A pytree as a few arrays, because each that crosses between host and device costs more than its bytes do."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dsps_bc.numerics.arrays import is_traced

_LARGE_BYTES = 2048
"""Smaller arrays are cheaper to join and send again than to keep apart on a device."""


@dataclass(frozen=True, eq=False)
class Layout:
    """A structure with the shape and type of each leaf. Equal layouts are one object, and so are quick to compare."""

    structure: Any
    types: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @functools.cached_property
    def large(self) -> list[int]:
        """The places of the leaves that stay apart."""
        return [at for at, (shape, dtype) in enumerate(self.types) if math.prod(shape) * dtype.itemsize >= _LARGE_BYTES]

    @functools.cached_property
    def small(self) -> dict[np.dtype, list[int]]:
        """Those of the others, by type."""
        places: dict[np.dtype, list[int]] = {}
        for place in sorted(set(range(len(self.types))) - set(self.large)):
            places.setdefault(self.types[place][1], []).append(place)
        return places


_layout = functools.cache(Layout)


class Packed(NamedTuple):
    """`small` has one flat array for each type."""

    layout: Layout
    small: Sequence[Any]
    large: Sequence[Any]

    def unpacked(self) -> Any:
        """The pytree."""
        layout, leaves = self.layout, dict(zip(self.layout.large, self.large, strict=True))
        for flat, places in zip(self.small, layout.small.values(), strict=True):
            end = 0
            for place in places:
                start, end = end, end + math.prod(shape := layout.types[place][0])
                leaves[place] = flat[start:end].reshape(shape)
        return layout.structure.unflatten([leaves[place] for place in range(len(leaves))])


def packed(tree: Any) -> Packed:
    """On the host, or under a transformation."""
    leaves, structure = jax.tree.flatten(tree)
    layout = _layout(structure, tuple(((kind := jax.typeof(leaf)).shape, kind.dtype) for leaf in leaves))
    xp: Any = jnp if is_traced(leaves) else np
    small = [
        xp.concatenate([xp.asarray(leaves[place], dtype).ravel() for place in places])
        for dtype, places in layout.small.items()
    ]
    return Packed(layout, small, [leaves[place] for place in layout.large])
