"""What the pipeline needs of each family, by the kind of its space."""

from posdsl.families.base import Family
from posdsl.families.directed import Directed
from posdsl.families.gaussian import Gaussian
from posdsl.families.ising import Ising
from posdsl.families.table import Table

FAMILIES: dict[str, Family] = {"gaussian": Gaussian(), "directed": Directed(), "ising": Ising(), "table": Table()}
