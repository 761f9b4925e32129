"""Split terms into portions that share no variable, and join the answers to those."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from posdsl.backends.proximal.maps import TABLE
from posdsl.backends.proximal.program import general_form
from posdsl.compiler.forms.general import Block, General, Multipliers
from posdsl.compiler.forms.packing import Array, components
from posdsl.compiler.forms.plan import Candidate, Classes, Terms


@dataclass(frozen=True, eq=False)
class Portion:
    """Terms of its own, and where its coordinates, unknowns, rows and blocks' elements stand in the whole."""

    classes: Classes
    general: General
    coordinates: Array
    unknowns: Array
    rows: Array
    elements: dict[int, Array]


def portions(terms: Terms, labels: Array) -> list[Portion]:
    """The smooth part joins the coordinates that share a label. Those with -1 are zero, and are in no portion."""
    general, classes = _unbundled(general_form(terms.general, len(labels))), terms.merged
    is_live = np.append(labels >= 0, np.ones(len(general.cost) - len(labels), dtype=bool))
    count, live = len(general.cost), np.flatnonzero(labels >= 0)
    parts = general.parts()
    links = [
        np.array([live, count + labels[live]]),
        np.array([np.arange(count), np.unique(parts, return_index=True)[1][parts]]),
        np.array([live, classes.first[classes.labels[live]]]),
        classes.first[classes.fused],
        *(np.array([read.col, block.outputs.start + read.row // block.width]) for block, read in _entries(general)),
    ]
    parts = components(count + labels.max() + 1, np.hstack(links))[:count]
    has_coordinates = np.isin(parts, parts[live])
    parts = np.where(has_coordinates, parts, parts[live[0]] if len(live) else 0)
    is_live[general.columns()] = is_live[classes.first[classes.fused]] = True
    of_rows = np.full(len(general.b), -1)
    of_rows[general.A.tocoo().row] = parts[general.A.indices]
    members = np.flatnonzero(is_live)[np.argsort(parts[is_live], kind="stable")]
    groups = np.split(members, np.flatnonzero(np.diff(parts[members])) + 1)
    return [
        _portion(terms, general, own, np.flatnonzero(of_rows == parts[own[0]]))
        for own in groups
        if len(own) and own[0] < general.size
    ]


def _entries(general: General) -> list[tuple[Block, sparse.coo_array]]:
    return [(block, block.matrix.tocoo()) for block in general.blocks]


def _unbundled(general: General) -> General:
    """The same form, where a block of sums over elements that are only paid for has a use for each element."""
    read = general.columns()
    adds = [TABLE[type(block.atom)](block.atom).adds for block in general.blocks]
    if not any(adds):
        return general
    times = np.ones(len(general.cost), dtype=np.int64)
    for block, does in zip(general.blocks, adds, strict=True):
        if does and not np.isin(np.arange(block.outputs.start, block.outputs.stop), read).any():
            times[block.outputs] = block.width
    places = np.append(0, times.cumsum())
    blocks = tuple(
        Block(
            block.atom,
            _renumbered(block.matrix, places[block.matrix.indices], places[-1]),
            block.const,
            slice(places[block.outputs.start], places[block.outputs.stop]),
            np.repeat(block.owners, times[block.outputs]),
        )
        for block in general.blocks
    )
    A, cost = _renumbered(general.A, places[general.A.indices], places[-1]), np.repeat(general.cost, times)
    return General(general.size, general.unknowns, A, general.b, general.equal, cost, blocks, (), general.owners)


def _renumbered(matrix: sparse.csr_array, columns: Array, count: int) -> sparse.csr_array:
    return sparse.csr_array((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], count))


def _portion(terms: Terms, general: General, members: Array, rows: Array) -> Portion:
    def own(matrix: sparse.csr_array) -> sparse.csr_array:
        return _renumbered(matrix, np.searchsorted(members, matrix.indices), len(members))

    def within(part: slice) -> slice:
        return slice(*map(int, np.searchsorted(members, [part.start, part.stop])))

    blocks, elements = [], {}
    for index, block in enumerate(general.blocks):
        if len(uses := members[outputs := within(block.outputs)] - block.outputs.start):
            elements[index] = at = (uses[:, None] * block.width + np.arange(block.width)).ravel()
            blocks.append(Block(block.atom, own(block.matrix[at]), block.const[at], outputs, block.owners[uses]))
    coordinates, unknowns = members[members < general.size], members[within(general.in_unknowns)] - general.size
    A, b, equal, cost = own(general.A[rows]), general.b[rows], general.equal[rows], general.cost[members]
    mine = General(len(coordinates), unknowns, A, b, equal, cost, tuple(blocks), (), general.owners[rows])
    whole = terms.merged
    kept, labels = np.unique(whole.labels[coordinates], return_inverse=True)
    fused = np.isin(whole.fused[0], kept)
    lower, upper, floor, ceiling = (limit[kept] for limit in whole.box)
    pairs = np.searchsorted(kept, whole.fused[:, fused])
    classes = Classes(labels, lower, upper, floor, ceiling, pairs, whole.fusion[fused])
    return Portion(classes, mine, coordinates, unknowns, rows, elements)


def joined(terms: Terms, parts: Sequence[Portion], answers: Sequence[Candidate]) -> Candidate:
    """Its state is the answers themselves."""
    general = general_form(terms.general, len(terms.lower))
    x, drift, unknowns = np.zeros(general.size), np.zeros(general.size), np.zeros(len(general.unknowns))
    rows, blocks = np.zeros(len(general.b)), tuple(np.zeros((block.count, block.width)) for block in general.blocks)
    for part, answer in zip(parts, answers, strict=True):
        assert answer.multipliers is not None
        x[part.coordinates], drift[part.coordinates], unknowns[part.unknowns] = answer.x, answer.drift, answer.unknowns
        rows[part.rows] = answer.multipliers.rows
        for (index, at), Y in zip(part.elements.items(), answer.multipliers.blocks, strict=True):
            blocks[index].flat[at] = Y.ravel()
    iterations = max((answer.iterations for answer in answers), default=0)
    return Candidate(x, iterations, Multipliers(rows, blocks), state=tuple(answers), drift=drift, unknowns=unknowns)
