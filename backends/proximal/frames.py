"""What a proximal map sees of its argument: the elements, the eigenvalues or the singular values.

The map of a function of a spectrum keeps the vectors. Its derivative multiplies each entry, in the basis of those
vectors, by a divided difference. A symmetric matrix is packed, with each pair times the root of 2 to keep lengths.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg, sparse

from posdsl.compiler.forms import packing
from posdsl.compiler.forms.packing import Array

_APART = 1e-9  # relative to the spectrum. A divided difference over less is mostly rounding, so the slope stands in
_LARGE = 48  # rows, from which a product outweighs the calls that a triangle needs
_THIN = 0.4  # the share of the vectors up to which it pays to multiply by those alone


@dataclass(frozen=True, eq=False)
class Jacobian:
    """diag(diagonal) plus b b' for each pool, where b is `vector` on that pool. Without labels, a row is a pool."""

    diagonal: Array
    vector: Array | None = None
    labels: Array | None = None

    @cached_property
    def pools(self) -> Array:
        count, width = self.diagonal.shape
        return np.repeat(np.arange(count), width) if self.labels is None else self.labels.ravel()

    def __call__(self, X: Array) -> Array:
        if self.vector is None:
            return self.diagonal * X
        sums = np.bincount(self.pools, (self.vector * X).ravel())
        return self.diagonal * X + self.vector * sums[self.pools].reshape(X.shape)

    @cached_property
    def factor(self) -> sparse.csr_array:
        """The vectors b that are not zero, as rows."""
        if self.vector is None:
            return sparse.csr_array((0, self.diagonal.size))
        return rows_by_label(self.vector.ravel(), self.pools)

    def on_each(self, X: Array) -> Array:
        """The product with each of many arguments, which lie along the first axis."""
        if self.vector is None:
            return self.diagonal * X
        return self.diagonal * X + (self.factor.T @ (self.factor @ X.reshape(len(X), -1).T)).T.reshape(X.shape)


def rows_by_label(values: Array, labels: Array) -> sparse.csr_array:
    """A row for each label under which some value is not zero."""
    at = np.flatnonzero(values)
    used = np.bincount(labels[at], minlength=1) > 0
    return sparse.csr_array((values[at], ((used.cumsum() - 1)[labels[at]], at)), shape=(used.sum(), len(values)))


@dataclass(frozen=True)
class Turning:
    """The derivative of a map of matrices. It takes changes along a first axis, and works in their precision."""

    apply: Callable[[Array], Array]
    mean: float  # of its eigenvalues


class View(ABC):
    """Some arguments, decomposed."""

    values: Array

    @abstractmethod
    def lift(self, P: Array) -> Array:
        """The arguments with these values in place of their own."""

    def turning(self, P: Array, jacobian: Jacobian) -> Turning | None:
        """The derivative of the whole map, unless it is the Jacobian itself."""
        return None


class Frame(ABC):
    is_costly = False

    @abstractmethod
    def view(self, A: Array) -> View: ...

    def folding(self, width: int) -> sparse.csr_array | None:
        """From the elements of an atom's argument to those that the frame keeps, if they differ."""
        return None

    def multiplicity(self, width: int) -> Array:
        """How many elements each kept one stands for."""
        return np.ones(width)

    def units(self, sizes: Array, degree: int) -> Array:
        """Units near these sizes, in which a map of this degree keeps its form. A size of zero is not known."""
        top = sizes.max(axis=1, keepdims=True)
        return np.broadcast_to(np.where(top > 0, top, 1.0), sizes.shape)


@dataclass(frozen=True)
class Elements(Frame):
    def view(self, A: Array) -> View:
        return _Plain(A)


@dataclass(frozen=True)
class _Plain(View):
    values: Array

    def lift(self, P: Array) -> Array:
        return P


@dataclass(frozen=True, eq=False)
class _Layout:
    """Of a packed matrix."""

    order: int
    places: Array  # of each cell in the packed vector
    cells: Array  # of each packed entry in the flat matrix
    roots: Array

    def unpack(self, packed: Array) -> Array:
        return np.take(np.divide(packed, self.roots, dtype=packed.dtype), self.places, axis=-1)

    def pack(self, matrices: Array) -> Array:
        return np.take(matrices.reshape(*matrices.shape[:-2], -1), self.cells, axis=-1) * self.roots


@lru_cache(maxsize=4)
def layout_of(width: int) -> _Layout:
    order = math.isqrt(2 * width)
    i, j = np.triu_indices(order)
    return _Layout(order, packing.unpack(np.arange(width), order), i * order + j, np.where(i == j, 1.0, math.sqrt(2)))


@dataclass(frozen=True)
class Eigenvalues(Frame):
    is_costly = True

    def view(self, A: Array) -> View:
        return _Spectrum(A)

    def folding(self, width: int) -> sparse.csr_array:
        layout = layout_of(packing.packed_size(math.isqrt(width)))
        places = layout.places.ravel()
        return sparse.csr_array((1 / self.multiplicity(len(layout.roots))[places], (places, np.arange(width))))

    def multiplicity(self, width: int) -> Array:
        return np.rint(layout_of(width).roots ** 2)

    def units(self, sizes: Array, degree: int) -> Array:
        """A cone or a determinant lets each variable have its own."""
        common = super().units(sizes, degree)
        if degree:
            return common
        on_diagonal = layout_of(sizes.shape[1]).places.diagonal()
        return np.array(
            [packing.pack_outer(np.sqrt(row)) for row in np.where(sizes > 0, sizes, common)[:, on_diagonal]]
        )


class _Spectrum(View):
    def __init__(self, A: Array) -> None:
        self.layout = layout_of(A.shape[1])
        self.values, self.vectors = np.linalg.eigh(self.layout.unpack(A))

    def lift(self, P: Array) -> Array:
        used = P.any(axis=0)
        Q, P = (self.vectors, P) if used.all() else (self.vectors[:, :, used], P[:, used])
        if (P < 0).any():
            return self.layout.pack((Q * P[:, None, :]) @ Q.mT)
        half = Q * np.sqrt(P)[:, None, :]
        return self.layout.pack(half @ half.mT)

    def turning(self, P: Array, jacobian: Jacobian) -> Turning:
        ratios = _divided_differences(self.values, P, jacobian.diagonal)
        kind = _ByTriangles if self.layout.order >= _LARGE else _ByProducts
        return Turning(kind(self, ratios, jacobian), float(ratios.mean()))


class _ByProducts:
    """D goes to Q (ratios * Q'DQ) Q', but for the diagonal of Q'DQ, on which the Jacobian acts."""

    def __init__(self, spectrum: _Spectrum, ratios: Array, jacobian: Jacobian) -> None:
        self.layout, self.vectors, self.ratios, self.jacobian = spectrum.layout, spectrum.vectors, ratios, jacobian

    def __call__(self, changes: Array) -> Array:
        Q, k = self.vectors, np.arange(self.layout.order)
        inner = Q.mT @ self.layout.unpack(changes) @ Q
        diagonal = self.jacobian.on_each(inner[..., k, k])
        inner *= self.ratios
        inner[..., k, k] = diagonal
        return self.layout.pack(Q @ inner @ Q.mT)


class _ByTriangles(_ByProducts):
    """The same on lower triangles, which saves a quarter of the work.

    Where the map holds most eigenvalues still, or only shifts them, the ratios among those are all `base`. The vectors
    of the `live` ones are then enough.
    """

    def __init__(self, spectrum: _Spectrum, ratios: Array, jacobian: Jacobian) -> None:
        super().__init__(spectrum, ratios, jacobian)
        self.base, self.live, self.is_thin = 0.0, np.arange(self.layout.order), False
        pooled = False if jacobian.vector is None else jacobian.vector != 0
        for slope in (0.0, 1.0):
            others = ((jacobian.diagonal != slope) | pooled).any(axis=0)
            if others.mean() <= _THIN and np.abs(ratios[:, ~others][:, :, ~others] - slope).max() < 1e-6:
                others[0] |= not others.any()  # BLAS takes no empty matrix
                self.base, self.live, self.is_thin = slope, np.flatnonzero(others), True
        if self.is_thin:
            self.ratios = ratios[:, :, self.live] - self.base
            self.ratios[:, self.live] /= 2
        self.converted: dict[np.dtype, list[tuple[Array, Array, Array]]] = {}

    def __call__(self, changes: Array) -> Array:
        if (dtype := changes.dtype) not in self.converted:
            self.converted[dtype] = [
                tuple(np.asfortranarray(part, dtype) for part in (Q, Q[:, self.live], ratios))  # type: ignore[misc]
                for Q, ratios in zip(self.vectors, self.ratios, strict=True)
            ]
        return np.array([self._one(change, self.converted[dtype]) for change in changes])

    def _one(self, change: Array, parts: list[tuple[Array, Array, Array]]) -> Array:
        symm, trmm, syr2k = linalg.get_blas_funcs(("symm", "trmm", "syr2k"), dtype=change.dtype)
        to_triangle, to_packed = linalg.get_lapack_funcs(("tpttr", "trttp"), dtype=change.dtype)
        order, live, root = self.layout.order, self.live, math.sqrt(2)
        k, diagonal = np.arange(order), (live, np.arange(len(live)))
        inners, values, moved = [], np.zeros(self.jacobian.diagonal.shape), np.empty_like(change)
        for packed, (Q, thin, _), own in zip(change, parts, values, strict=True):
            D = to_triangle(order, packed, uplo="L")[0]
            if self.is_thin:
                D[k, k] *= root
                inners.append(Q.T @ symm(1 / root, D, thin, lower=1))
            else:
                D[k, k] /= root
                inners.append(syr2k(1 / root, Q, trmm(1.0, D, Q, lower=1), trans=1, lower=1))
            own[live] = inners[-1][diagonal]
        values = self.jacobian(values) - self.base * values
        for inner, (Q, thin, ratios), own, packed in zip(inners, parts, values, moved, strict=True):
            inner *= ratios
            inner[diagonal] = own[live] / 2
            outer = syr2k(root, Q @ inner if self.is_thin else trmm(1.0, inner, Q, side=1, lower=1), thin, lower=1)
            outer[k, k] /= root
            packed[:] = to_packed(outer, uplo="L")[0]
        return moved + change if self.base else moved


def _divided_differences(values: Array, images: Array, slopes: Array) -> Array:
    gaps = values[:, :, None] - values[:, None, :]
    sizes = np.abs(values).max(axis=1)[:, None, None]
    near = (slopes[:, :, None] * 0.5) + (slopes[:, None, :] * 0.5)
    return np.divide(images[:, :, None] - images[:, None, :], gaps, out=near, where=np.abs(gaps) > _APART * sizes)


@dataclass(frozen=True)
class SingularValues(Frame):
    shape: tuple[int, int]
    is_costly = True

    def view(self, A: Array) -> View:
        return _Singular(A, self.shape)


class _Singular(View):
    def __init__(self, A: Array, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.left, self.values, self.right = np.linalg.svd(A.reshape(-1, *shape), full_matrices=False)

    def lift(self, P: Array) -> Array:
        return ((self.left * P[:, None, :]) @ self.right).reshape(len(P), -1)

    def turning(self, P: Array, jacobian: Jacobian) -> Turning:
        """The symmetric part turns as under eigenvalues s, the skew part as between s and -s, and the rest s and 0."""
        s, slopes, k = self.values, jacobian.diagonal * 1.0, np.arange(P.shape[1])
        symmetric, least = _divided_differences(s, P, slopes), _APART * s[:, :1]
        sums = s[:, :, None] + s[:, None, :]
        skew = np.divide(P[:, :, None] + P[:, None, :], sums, out=symmetric.copy(), where=sums > least[:, None])
        rest = np.divide(P, s, out=slopes, where=s > least)

        def apply(changes: Array) -> Array:
            U, Vt = self.left.astype(changes.dtype, copy=False), self.right.astype(changes.dtype, copy=False)
            D = changes.reshape(len(changes), -1, *self.shape)
            inner = U.mT @ D @ Vt.mT
            turned = (symmetric * (inner + inner.mT) + skew * (inner - inner.mT)) / 2
            turned[..., k, k] = jacobian.on_each(inner[..., k, k])
            outer = U @ turned.astype(changes.dtype) @ Vt
            if self.shape[0] > self.shape[1]:
                outer = outer + ((D @ Vt.mT - U @ inner) * rest[:, None, :]) @ Vt
            elif self.shape[0] < self.shape[1]:
                outer = outer + U @ (rest[:, :, None] * (U.mT @ D - inner @ Vt))
            return outer.reshape(changes.shape)

        return Turning(apply, float((symmetric.mean() + skew.mean()) / 2))
