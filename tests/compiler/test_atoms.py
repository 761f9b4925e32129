"""Each atom's methods against one another, against NumPy and against cvxpy."""

import inspect

import cvxpy as cp
import numpy as np
import pytest

from posdsl.backends.convex.atoms import FORMS
from posdsl.compiler import atoms
from posdsl.compiler.atoms import Atom, Monotonicity, Sign
from posdsl.compiler.forms import expressions as ex
from posdsl.compiler.passes.rewrites import constraint_terms

CASES = [
    (atoms.Abs(), 1, lambda u: abs(u[0])),
    (atoms.Pos(), 1, lambda u: max(u[0], 0)),
    (atoms.Max(), 4, max),
    (atoms.MaxAbs(), 4, lambda u: max(abs(u))),
    (atoms.Norm(), 4, np.linalg.norm),
    (atoms.Norm(1.5), 4, lambda u: np.linalg.norm(u, 1.5)),
    (atoms.Norm(4.0), 4, lambda u: np.linalg.norm(u, 4)),
    (atoms.SumSquares(), 4, lambda u: u @ u),
    (atoms.SumLargest(2), 5, lambda u: sum(sorted(u)[-2:])),
    (atoms.Slope((3.0, 2.0, 2.0, 0.0)), 4, lambda u: np.dot(sorted(abs(u)), [0, 2, 2, 3])),
    (atoms.LambdaMax(), 9, lambda u: max(np.linalg.eigvals(u.reshape(3, 3)).real)),
    (atoms.Nuclear((2, 3)), 6, lambda u: np.linalg.norm(u.reshape(2, 3), "nuc")),
    (atoms.Spectral((2, 3)), 6, lambda u: np.linalg.norm(u.reshape(2, 3), 2)),
    (atoms.Semidefinite(), 9, lambda u: 0.0),
]
each_atom = pytest.mark.parametrize(("atom", "width", "formula"), CASES, ids=[case[0].explanation for case in CASES])


def arguments(width, seed, count=6):
    U = np.random.default_rng(seed).normal(size=(count, width))
    return U + U[:, np.arange(9).reshape(3, 3).T.ravel()] if width == 9 else U


def test_every_atom_is_tested_here_and_known_to_cvxpy():
    classes = [getattr(atoms, name) for name in atoms.__all__]
    concrete = {each for each in classes if issubclass(each, Atom) and not inspect.isabstract(each)}
    assert concrete == {type(case[0]) for case in CASES} == set(FORMS)


def test_no_default_stands_in_for_a_missing_method():
    class Unfinished(atoms.Sublinear):
        def value(self, U):
            return U.sum(axis=1)

    with pytest.raises(TypeError, match=r"dual_point.*sign"):
        Unfinished()


@each_atom
def test_the_value_and_what_is_declared_of_it(atom, width, formula):
    U = arguments(width, 0, 50)
    values = atom.value(U)
    assert values == pytest.approx([formula(u) for u in U])
    assert atom.value(3 * U) == pytest.approx(3**atom.curvature.value * values)
    assert (atom.value(U - 9 * np.eye(3).ravel()[:width] - 9) >= 0).all() == (atom.sign is Sign.NONNEGATIVE)
    assert (atom.value((U + U[::-1]) / 2) <= (values + values[::-1]) / 2 + 1e-12).all()
    if atom.monotonicity is Monotonicity.INCREASING:
        assert (atom.value(U + np.abs(U[::-1])) >= values).all()
    if atom.monotonicity is Monotonicity.IN_SIZE:
        assert (atom.value(np.abs(U) + np.abs(U[::-1])) >= values).all() and (atom.value(-U) == values).all()
    if atom.pieces:
        assert values == pytest.approx(np.max([slope * U for slope in atom.pieces], axis=(0, 2)))


@each_atom
def test_the_subgradients_are_those_that_cvxpy_finds(atom, width, formula):
    """The minimum of t f(u) + |u - v|^2 / 2 has the subgradient v - u."""
    V, t = arguments(width, 1), np.linspace(0.1, 3, 6)
    U, z = cp.Variable(V.shape), cp.Variable(len(V))
    program = cp.Problem(cp.Minimize(t @ z + cp.sum_squares(U - V) / 2), FORMS[type(atom)].epigraph(atom, U, z))
    program.solve("SCS", eps_abs=1e-9, eps_rel=1e-9)
    U, Y = U.value, V - U.value
    assert atom.violation(U).max() < 1e-6 and atom.subgradient_error(U, Y, t).max() < 1e-5
    assert atom.dual_point(Y, t) == pytest.approx(Y, abs=1e-6)
    assert t * atom.value(U) + atom.conjugate(Y, t) == pytest.approx((U * Y).sum(axis=1), abs=1e-6)
    assert atom.subgradient_error(U, Y + 0.1 * arguments(width, 2), t).max() > 1e-2


@each_atom
def test_any_dual_point_gives_a_lower_bound(atom, width, formula):
    U, t = arguments(width, 3, 200), np.linspace(0, 2, 200)
    U = np.array([(u.reshape(3, 3) @ u.reshape(3, 3)).ravel() for u in U]) if atom.violation(U).any() else U
    Y = atom.dual_point(5 * arguments(width, 4, 200), t)
    assert ((U * Y).sum(axis=1) - atom.conjugate(Y, t) <= t * atom.value(U) + 1e-10).all()


def test_an_atom_without_a_sign_is_not_rewritten_to_an_equation():
    X = ex.coordinates(np.array([[0, 1], [1, 2]]), "canonical")
    (term,) = constraint_terms(ex.apply(atoms.LambdaMax(), X, ()), "<=", None)
    assert term.relation == "<=" and term.expr.atoms
    (term,) = constraint_terms(ex.apply(atoms.Nuclear((2, 2)), X, ()), "<=", None)
    assert term.relation == "==" and not term.expr.atoms
