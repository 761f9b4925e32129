"""Each row of the table, against the atoms' own subgradients and against finite differences."""

import numpy as np
import pytest

from posdsl.backends.proximal import pooling
from posdsl.backends.proximal.maps import TABLE
from posdsl.backends.proximal.pieces import Limited, Uses
from posdsl.compiler import atoms

ATOMS = [
    (atoms.Abs(), 1),
    (atoms.Pos(), 1),
    (atoms.Max(), 5),
    (atoms.MaxAbs(), 5),
    (atoms.SumSquares(), 1),
    (atoms.Norm(), 5),
    (atoms.Norm(1.3), 5),
    (atoms.Norm(5.0), 5),
    (atoms.SumLargest(2), 6),
    (atoms.Slope((1.0, 0.8, 0.8, 0.3, 0.1, 0.0)), 6),
    (atoms.LambdaMax(), 36),
    (atoms.Semidefinite(), 36),
    (atoms.Nuclear((2, 3)), 6),
    (atoms.Spectral((4, 2)), 8),
]
COUNT = 12


def test_every_atom_has_a_row():
    concrete = {each for each in map(atoms.__dict__.get, atoms.__all__) if issubclass(each, atoms.Atom)}
    assert concrete - {atoms.Atom, atoms.Sublinear} == set(TABLE) == {type(atom) for atom, _ in ATOMS}


@pytest.mark.parametrize("spread", [0, 1.5])
@pytest.mark.parametrize("form", ["penalty", "ball", "epigraph"])
@pytest.mark.parametrize(("atom", "width"), ATOMS, ids=lambda value: getattr(value, "explanation", ""))
def test_a_map_is_optimal_and_its_derivative_is_right(atom, width, form, spread):
    rng, row = np.random.default_rng(width), TABLE[type(atom)](atom)
    folding = np.eye(width) if (fold := row.frame.folding(width)) is None else fold.toarray()
    costs, weights, labels = rng.uniform(0, 1, COUNT), rng.uniform(0.5, 2, COUNT), np.arange(COUNT) // 2
    limits = rng.uniform(0.1, 4, COUNT // 2)
    piece = Uses(row, len(folding), costs * 3)
    if form != "penalty":
        piece = Limited(row, len(folding), costs / 5, weights, labels, limits if form == "ball" else None, limits * 0)
    root = piece.roots(10 ** (spread * rng.uniform(-1, 0, piece.size))) * rng.uniform(0.5, 2, 99)[piece.uses]
    scaled, point = piece.scaled(root), 2 * rng.standard_normal(piece.size)
    with np.errstate(all="ignore"):
        image = scaled.prox(point)
        change = rng.standard_normal(piece.size)
        difference = (scaled.prox(point + 1e-6 * change).point - scaled.prox(point - 1e-6 * change).point) / 2e-6
        assert image.stiffness().derivative(change) == pytest.approx(difference, abs=1e-5)

    p, y = image.point / root, (point - image.point) * root
    U, Y = p[: piece.span].reshape(COUNT, -1) @ (folding > 0), y[: piece.span].reshape(COUNT, -1) @ folding
    t = piece.costs if form == "penalty" else piece.costs + image.prices[labels] * weights
    assert atom.subgradient_error(U, Y, t).max() < 1e-7 and atom.violation(U).max() < 1e-12
    if form != "penalty":
        slack = (limits if form == "ball" else p[piece.span :]) - np.bincount(labels, weights * atom.value(U))
        assert np.abs(np.minimum(slack, image.prices)).max() < 1e-9
    if form == "epigraph":
        assert y[piece.span :] == pytest.approx(-image.prices)


def test_fused_chains_meet_their_conditions():
    rng = np.random.default_rng(0)
    values, mass, weights = rng.standard_normal(300), rng.uniform(0.1, 3, 300), rng.uniform(0, 1.5, 300)
    weights[rng.random(300) < 0.2] = weights[-1] = 0.0
    fitted, flows = np.empty((2, 300))
    pooling.fuse(values, mass, weights, fitted, flows)
    jumps = -np.diff(fitted, append=0)
    assert 50 < (jumps == 0).sum() < 250
    assert np.cumsum(mass * (values - fitted)) == pytest.approx(flows, abs=1e-12)
    assert np.clip(flows + jumps, -weights, weights) == pytest.approx(flows, abs=1e-12)


@pytest.mark.parametrize("shift", [-14, 0, 14, 40], ids=["low rank", "half", "nearly full", "full"])
@pytest.mark.parametrize("atom", [atoms.Semidefinite(), atoms.LambdaMax()], ids=["psd", "lambda_max"])
def test_the_derivative_of_a_large_matrix_is_right_in_either_precision(atom, shift):
    rng, identity = np.random.default_rng(1), np.tile(np.eye(60)[np.triu_indices(60)], 2)
    piece = Uses(TABLE[type(atom)](atom), len(identity) // 2, np.array([3.0, 8.0]))
    point, change = 1.5 * rng.standard_normal(len(identity)) + shift * identity, rng.standard_normal(len(identity))
    difference = (piece.prox(point + 1e-6 * change).point - piece.prox(point - 1e-6 * change).point) / 2e-6
    for precision in (np.float32, np.float64):
        assert piece.prox(point).stiffness().derivative(change, precision) == pytest.approx(difference, abs=1e-4)
