"""The parameters of an Ising model."""

from __future__ import annotations

from posdsl.compiler.forms.spaces import CANONICAL, MEAN
from posdsl.compiler.language.context import Context
from posdsl.compiler.language.registry import builtin
from posdsl.compiler.language.values import Symbol


@builtin(families=("ising",))
def h(context: Context) -> Symbol:
    return Symbol("h", CANONICAL, is_vector=True)


@builtin(families=("ising",))
def J(context: Context) -> Symbol:
    return Symbol("J", CANONICAL)


@builtin(families=("ising",))
def mu(context: Context) -> Symbol:
    return Symbol("mu", MEAN, is_vector=True)


@builtin(families=("ising",))
def Xi(context: Context) -> Symbol:
    return Symbol("Xi", MEAN)
