"""Exact rewrites of a statement into plainer terms, so that equal meanings get equal plans."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from posdsl.compiler.atoms import Pos
from posdsl.compiler.atoms.compositions import bounding_cone
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.forms.expressions import ATOM, Applied, Expr
from posdsl.compiler.forms.plan import PENALTY, Term
from posdsl.grammar.diagnostics import Span, SpecError

_MOST_REPEATED = 2  # coefficients of a bound that is spread over a whole matrix


def constraint_terms(expr: Expr, relation: str, span: Span) -> Iterator[Term]:
    """`expr <= 0` or `expr == 0`, checked for convexity, with the atoms that only hide bounds taken off."""
    if not np.isfinite(expr.vals).all():
        raise SpecError("a coefficient here is infinite", advice="inf may be a bound, or the weight of a penalty.")
    if not expr.atoms:
        yield Term(expr, relation, span)
        return
    expr = _without_zeros(expr)
    if relation == "==" and not expr.const.any() and (expr.nonnegative or ex.negate(expr).nonnegative):
        expr, relation = expr if expr.nonnegative else ex.negate(expr), "<="
    if not expr.convex or (relation == "==" and not expr.concave):
        raise SpecError(
            "this constraint is not convex",
            advice="The DCP rules allow convex <= concave, concave >= convex and affine == affine. "
            "abs, pos, neg, max, the norms and lambda_max are convex, so they can only be bounded above.",
        )
    if expr.atoms and _can_vanish(expr):
        yield from _vanishing(expr, span)
    elif len(expr.atoms) == 1 and expr.atoms[0].atom.pieces and _is_plain_bound(expr):
        yield from _unwrapped(expr, span)
    else:
        yield Term(_as_cone(expr) or expr, relation, span)


def penalty_terms(expr: Expr, span: Span) -> Iterator[Term]:
    """A penalty, checked for convexity. An infinite weight is the constraint that its term vanishes."""
    if not expr.convex:
        raise SpecError("this penalty is not convex", advice="Add convex terms only, with non-negative weights.")
    infinite = np.isinf(expr.vals)
    if infinite.any():
        forced = _without_zeros(replace(expr, vals=np.where(infinite, 1.0, 0.0), const=np.zeros(1)))
        if not _can_vanish(forced):
            raise SpecError("an infinite weight must fall on a term that cannot be negative", advice="Use abs or pos.")
        yield from _vanishing(forced, span)
        expr = replace(expr, vals=np.where(infinite, 0.0, expr.vals))
    for use in expr.atoms:
        if use.width == 2 and use.atom.pieces == (1,):
            expr = _as_hinge(expr, use)
    yield Term(_without_zeros(expr), PENALTY, span)


def _as_hinge(expr: Expr, use: Applied) -> Expr:
    """max(f, g) = g + pos(f - g) for linear f and g, which finds the golazo penalty in max(L x, U x)."""
    if use.argument.atoms or use.argument.const.any():
        return expr
    mine = expr.cols // ATOM == use.start // ATOM
    weights = np.bincount(expr.cols[mine] - use.start, expr.vals[mine], use.outputs)
    f, g = (ex.take(use.argument, half) for half in np.arange(use.argument.size).reshape(2, -1))
    hinge = ex.add(g, ex.apply(Pos(), ex.subtract(f, g), f.shape))
    return ex.add(replace(expr, vals=np.where(mine, 0.0, expr.vals)), ex.total(ex.scale(hinge, weights)))


def _without_zeros(expr: Expr) -> Expr:
    keep = expr.vals != 0
    if keep.all():
        return expr
    used = set(np.unique(expr.cols[keep] // ATOM).tolist())
    atoms = tuple(use for use in expr.atoms if use.start // ATOM in used)
    return ex.part(expr, keep, atoms)


def _is_plain_bound(expr: Expr) -> bool:
    """Whether row r is a multiple of output r of the only atom, plus an affine part that is small enough to repeat."""
    use, curved = expr.atoms[0], expr.cols >= ATOM
    each = np.arange(use.outputs)
    if expr.size != use.outputs or (use.argument.size > 2 * use.outputs and not curved.all()):
        return False
    return np.array_equal(expr.rows[curved], each) and np.array_equal(expr.cols[curved], use.start + each)


def _unwrapped(expr: Expr, span: Span) -> Iterator[Term]:
    """A maximum of several pieces is below a bound where each piece is."""
    use, flat = expr.atoms[0], expr.cols < ATOM
    rest = Expr((expr.size,), expr.rows[flat], expr.cols[flat], expr.vals[flat], expr.const, expr.side)
    each = np.arange(use.argument.size) % use.outputs
    if flat.any():
        rest = ex.take(ex.scale(rest, 1 / expr.vals[~flat]), each)
    else:
        rest = ex.constant((expr.const / expr.vals)[each])
    for slope in use.atom.pieces:
        yield from constraint_terms(ex.add(ex.scale(ex.stack([use.argument]), slope), rest), "<=", span)


def _as_cone(expr: Expr) -> Expr | None:
    """A single bound on one atom as a cone, where the atom has one and the bound is small enough to repeat."""
    if expr.size != 1 or len(expr.atoms) != 1 or expr.atoms[0].outputs != 1 or not np.isfinite(expr.const[0]):
        return None
    use, flat = expr.atoms[0], expr.cols < ATOM
    if flat.sum() > _MOST_REPEATED or not (found := bounding_cone(use.atom, use.width)):
        return None
    cone, direction = found
    bound = ex.scale(ex.stack([ex.part(expr, flat, ())]), -1 / float(expr.vals[~flat].sum()))
    inside = ex.subtract(_without_zeros(ex.scale(bound, direction)), ex.stack([use.argument]))
    return ex.shift(ex.apply(cone, inside, ()), -1.0)


def _can_vanish(expr: Expr) -> bool:
    return expr.nonnegative and not expr.const.any() and all(use.atom.vanishes for use in expr.atoms)


def _vanishing(expr: Expr, span: Span) -> Iterator[Term]:
    """A sum of non-negative atoms is zero where the argument of each is."""
    for use in expr.atoms:
        outputs = expr.cols[expr.cols // ATOM == use.start // ATOM] - use.start
        rows = np.flatnonzero(np.isin(np.arange(use.argument.size) % use.outputs, outputs))
        argument = _without_zeros(ex.take(use.argument, rows))
        assert use.atom.vanishes
        yield from constraint_terms(argument, use.atom.vanishes, span)
