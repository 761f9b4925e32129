"""What the pipeline needs of each family, by the kind of its space."""

from posdsl.compiler.families.base import Family
from posdsl.compiler.families.directed.family import Directed
from posdsl.compiler.families.gaussian.family import Gaussian
from posdsl.compiler.families.ising.family import Ising
from posdsl.compiler.families.table.family import Table

FAMILIES: dict[str, Family] = {"gaussian": Gaussian(), "directed": Directed(), "ising": Ising(), "table": Table()}
