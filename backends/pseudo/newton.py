"""Newton's method under zeros, signs, slopes, bounds, ties, fused pairs and paid squares.

Each model is minimised on a working set: the classes that are off their kinks, and those that most want to leave.
On a sparse graph the nodes' Hessians are then small, and a product with them costs far less than a pass over the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from posdsl.backends.gaussian.prox import Prox
from posdsl.backends.pseudo.curvature import NodeHessians
from posdsl.backends.pseudo.descent import descend
from posdsl.backends.pseudo.faces import minimise
from posdsl.backends.pseudo.squares import Squares
from posdsl.compiler.families.pseudo.conditionals import Loss
from posdsl.compiler.families.pseudo.space import field_space
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Candidate, Classes, Step

_ENTRANTS = 12  # for each node, or as many as are in already. More saves steps, and makes the early ones dear
_MOST_STORED = 30_000_000  # entries of the nodes' Hessians
_STORED_COST = 12.0  # of a stored entry, against one of rows times items squared in a pass, over a model's products
_KEEP = 0.05  # the factor by which the residual must have shrunk for the Hessians to be used again
_DAMPING = 0.1  # of the diagonal, times the residual. It keeps a step finite where items repeat each other
_ROUGH, _FINE = 0.1, 0.005  # the share of its residual at which a model counts as minimised, at first and at best


def solve(step: Step, tolerance: float, start: Candidate | None) -> Iterator[Candidate]:
    return descend(step, tolerance, start, _Proposer(step))


class _Model:
    """The Hessian in the classes of a working set. The squares add root'root, where `root` reads all the classes."""

    def __init__(self, curvature: NodeHessians, classes: Classes, working: Array, root: sparse.csr_array) -> None:
        self.curvature, self.working, self.members = curvature, working, np.flatnonzero(working)
        places = np.where(working, working.cumsum() - 1, -1)
        labels = np.append(places[classes.labels], -1)[curvature.loss.space.slots]
        self.is_read = labels >= 0
        self.labels = labels[self.is_read]
        self.root = root[:, self.members]
        self.root = self.root[np.flatnonzero(np.diff(self.root.indptr))]
        self.diagonal = self.total(curvature.diagonal[self.is_read]) + self.root.power(2).sum(axis=0)
        fused = working[classes.fused[0]]
        box = (limit[self.members] for limit in classes.box)
        self.classes = Classes(
            np.arange(len(self.members)), *box, places[classes.fused[:, fused]], classes.fusion[fused]
        )  # type: ignore[call-arg]
        self.on_slots = self._stored() or self._through_rows

    def total(self, on_slots: Array) -> Array:
        return np.bincount(self.labels, on_slots, len(self.members))

    def _stored(self) -> Callable[[Array], Array] | None:
        widths, parts = self.is_read.sum(axis=1), self.curvature.loss.parts
        entries, a_pass = int(widths @ widths), sum(part.ranks.size * len(part.ranks) for part in parts)
        if entries > _MOST_STORED or _STORED_COST * entries > a_pass + 1e6:
            return None
        blocks = [self.curvature.hessian(node, np.flatnonzero(own)).ravel() for node, own in enumerate(self.is_read)]
        lengths = np.repeat(widths, widths)
        starts = np.append(0, lengths.cumsum()).astype(np.int32)
        shifts = (starts[:-1] - np.repeat(widths.cumsum() - widths, widths)).astype(np.int32)
        columns = np.arange(entries, dtype=np.int32) - np.repeat(shifts, lengths)
        return sparse.csr_array((np.concatenate(blocks), columns, starts), shape=(len(lengths),) * 2).__matmul__

    def _through_rows(self, on_slots: Array) -> Array:
        change = np.zeros(self.is_read.shape)
        change[self.is_read] = on_slots
        return self.curvature.product(change)[self.is_read]

    def product(self, z: Array) -> Array:
        product = self.total(self.on_slots(z[self.labels]))
        return product + self.root @ z @ self.root if self.root.nnz else product


class _Proposer:
    def __init__(self, step: Step) -> None:
        self.space, self.classes = field_space(step.space), step.terms.merged
        self.is_free = self.space.free_thresholds(step.terms)
        self.may_move = (self.classes.floor < self.classes.ceiling) & ~self.is_free[self.classes.first]
        self.prox = Prox(self.classes, np.ones(len(self.may_move)))
        self.squares, each = Squares(step.terms.general, self.space.size), np.arange(self.space.size)
        self.root = self.squares.root @ sparse.csr_array((np.ones(len(each)), (each, self.classes.labels)))
        self.model: _Model | None = None
        self.error = np.inf

    def __call__(self, loss: Loss, here: Candidate, error: float) -> Candidate:
        space, classes, z = self.space, self.classes, here.x[self.classes.first]
        model = self.model if error < _KEEP * self.error else None
        curvature = model.curvature if model else NodeHessians(loss, self.is_free)
        gradient = classes.total(space.collect(curvature.reduced(loss.slopes)) + self.squares.gradient(here.x))
        working = self._working(z, gradient, curvature)
        if model and (working & ~model.working).any():
            self.model = None
            return self(loss, here, error)
        self.model = model = model or _Model(curvature, classes, working, self.root)
        self.error, at, ridge = error, model.members, _DAMPING * min(error, 0.1) * model.diagonal
        share = float(np.clip(np.sqrt(error), _FINE, _ROUGH))
        z[at] = minimise(
            lambda v: model.product(v) + ridge * v, model.diagonal, model.classes, z[at], gradient[at], share
        )
        x = z[classes.labels]
        x += space.collect(curvature.following(space.spread(x - here.x), loss.slopes))
        return Candidate(x, multipliers=self.squares.multipliers(x))

    def _working(self, z: Array, gradient: Array, curvature: NodeHessians) -> Array:
        classes = self.classes
        at_kink = (z == classes.floor) | (z == classes.ceiling) | ((z == 0) & (classes.lower < classes.upper))
        working, wishes = self.may_move & ~at_kink, np.abs(self.prox(z - gradient) - z)
        entrants = np.flatnonzero(self.may_move & at_kink & (wishes > 0))
        if len(entrants) > (most := max(_ENTRANTS * len(curvature.diagonal), int(working.sum()))):
            gains = wishes[entrants] ** 2 / classes.total(self.space.collect(curvature.diagonal))[entrants]
            entrants = entrants[np.argpartition(-gains, most)[:most]]
        working[entrants] = True
        working[classes.fused] = working[classes.fused].any(axis=0)
        return working
