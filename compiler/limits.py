"""The sizes past which posdsl refuses at once. docs/data-and-limits.md gives the same figures."""

from posdsl.grammar.diagnostics import SpecError

MOST_STATEMENTS = 250_000  # after loops and definitions are expanded
MOST_DEPTH = 120  # of expressions, definitions and includes inside one another
MOST_GRID = 10_000  # numbers from linspace or geomspace
MOST_COEFFICIENTS = 10_000_000  # stored by a spec, beyond a few for each parameter of the model
MOST_WORK = 500_000_000  # entries that a spec's expressions touch, likewise
LARGEST_SPARSE_SET = 30_000_000  # entries that one expression touches in a sparse model; beyond that it is a dense one

MOST_VARIABLES = 10_000  # Gaussian, counted once for each group's share of memory
MOST_ADMM_VARIABLES = 2_000  # with ties, fused pairs or bounds
MOST_GROUPS = 100
MOST_SPINS = 2_000  # variables of an Ising model
MOST_CLIQUE = 24  # Ising variables that are enumerated together: the treewidth plus one
MOST_CELLS = 2**20  # of a table
MOST_MTP2_CELLS = 2**16  # of a table that is MTP2 on every pair
MOST_DENSE_CELLS = 4_096  # cells or free terms of a table under any other constraints

MOST_CVXPY_VARIABLES = 150  # of a Gaussian step
MOST_CVXPY_CELLS = 1_024  # of a table's first step
MOST_CVXPY_ROWS = 100_000  # of general constraints


def check_variables(d: int, most: int, groups: int = 1, remedy: str = "") -> None:
    if d > most:
        within = f" for {groups} groups" if groups > 1 else ""
        advice = f"Choose at most {most:,} with a `variables` line. {remedy}".rstrip()
        raise SpecError(f"the model has {d:,} variables, and the limit{within} is {most:,}", advice=advice)
