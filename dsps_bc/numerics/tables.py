"""Tables for `sparse_product`: each is made of *parts*, runs of rows that are read or skipped together."""

from itertools import pairwise
from typing import ClassVar, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dsps_bc.numerics.arrays import AnyArray, matmul


def _contract(pattern: str, first: AnyArray, second: AnyArray) -> Array:
    return jnp.einsum(pattern, first, second, precision="highest")


class Part(Protocol):
    """Some rows of a table. Their columns are laid out as the table's `tiled` gives them."""

    def times(self, weights: Array) -> Array: ...

    def project(self, tiled: Array) -> Array:
        """The transpose of `times`."""
        ...


class _Rows:
    """Sliced only where they are used, because a slice is a copy."""

    def __init__(self, values: Float[AnyArray, "inner column"], span: slice) -> None:
        self.values, self.span = values, span

    def times(self, weights: Float[Array, "row inner"]) -> Float[Array, "row column"]:
        return matmul(weights, self.values[self.span])

    def project(self, tiled: Float[Array, "row column"]) -> Float[Array, "row inner"]:
        return _contract("nc,ic->ni", tiled, self.values[self.span])


class PlainTable(eqx.Module):
    """A matrix. Its parts lie between the rows `cuts`, which run from 0 to its length."""

    values: Float[AnyArray, "inner column"]
    cuts: tuple[int, ...] = eqx.field(static=True)

    CHUNK_ROWS: ClassVar[int] = 128

    @property
    def columns(self) -> int:
        return self.values.shape[1]

    def parts(self) -> list[tuple[slice, Part]]:
        return [(slice(*span), _Rows(self.values, slice(*span))) for span in pairwise(self.cuts)]

    def tiled(self, spectra: Float[Array, "row column"]) -> Float[Array, "row column"]:
        return spectra

    joined = tiled

    def times(self, weights: Float[Array, "row inner"]) -> Float[Array, "row column"]:
        return matmul(weights, self.values)


class Factors(eqx.Module):
    """Some rows, as a product of two thin matrices in each *tile* of columns. A run of tiles has one rank."""

    left: tuple[Float[AnyArray, "inner _ _"], ...]
    """By row, tile and rank."""
    right: tuple[Float[AnyArray, "_ _ width"], ...]
    """By tile, rank and column."""

    def times(self, weights: Float[Array, "row inner"]) -> Float[Array, "tile row width"]:
        pairs = zip(self.left, self.right, strict=True)
        return jnp.concatenate([_contract("ntr,trw->tnw", _contract("ni,itr->ntr", weights, a), b) for a, b in pairs])

    def project(self, tiled: Float[Array, "tile row width"]) -> Float[Array, "row inner"]:
        runs = jnp.split(tiled, np.cumsum([len(each) for each in self.right[:-1]], dtype=int))
        triples = zip(runs, self.left, self.right, strict=True)
        # With the factors on the left, a CPU need not transpose them.
        first, *others = (
            matmul(a.reshape(len(a), -1), matmul(b, x.swapaxes(1, 2)).reshape(-1, x.shape[1])) for x, a, b in triples
        )
        return sum(others, first).T


class FactoredTable(eqx.Module):
    """A matrix whose parts are `Factors`. Their last tile may reach beyond its columns."""

    factors: tuple[Factors, ...]
    columns: int = eqx.field(static=True)

    CHUNK_ROWS: ClassVar[int] = 32

    def parts(self) -> list[tuple[slice, Part]]:
        cuts = np.cumsum([0, *(len(part.left[0]) for part in self.factors)]).tolist()
        return [(slice(*span), part) for span, part in zip(pairwise(cuts), self.factors, strict=True)]

    def tiled(self, spectra: Float[Array, "row column"]) -> Float[Array, "tile row width"]:
        runs = self.factors[0].right
        tiles, width = sum(map(len, runs)), runs[0].shape[2]
        padded = jnp.pad(spectra, ((0, 0), (0, tiles * width - self.columns)))
        return padded.reshape(len(spectra), tiles, width).swapaxes(0, 1)

    def joined(self, tiled: Float[Array, "tile row width"]) -> Float[Array, "row column"]:
        tiles, rows, width = tiled.shape
        return tiled.swapaxes(0, 1).reshape(rows, tiles * width)[:, : self.columns]

    def times(self, weights: Float[Array, "row inner"]) -> Float[Array, "row column"]:
        first, *others = (part.times(weights[:, span]) for span, part in self.parts())
        return self.joined(sum(others, first))


Table = PlainTable | FactoredTable
