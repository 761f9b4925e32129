"""The tables of built-in names.

A built-in is a function of the context and its arguments. Its signature is its syntax: the names and
defaults are those that a spec uses, and each annotation says how `arguments.py` converts the value.
Its docstring is its documentation for users.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from posdsl.compiler.families.base import Family
from posdsl.compiler.families.catalogue import FAMILIES, having

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False)
class Builtin:
    name: str
    function: Callable[..., Any]
    needs: tuple[str, ...]  # traits or names of families, of which any will do; none, if every family has it

    def suits(self, family: Family) -> bool:
        return not self.needs or any(map(family.has, self.needs))

    @property
    def families(self) -> tuple[str, ...]:
        return having(*self.needs) if self.needs else tuple(FAMILIES)

    @cached_property
    def is_parameter(self) -> bool:
        return self.function.__annotations__.get("return") == "Symbol"

    @cached_property
    def parameters(self) -> list[inspect.Parameter]:
        """Keyword-only ones count after `*more` alone. Without that they are the function's own affair."""
        every = list(inspect.signature(self.function).parameters.values())[1:]
        return every if self.further else [p for p in every if p.kind is not p.KEYWORD_ONLY]

    @cached_property
    def further(self) -> inspect.Parameter | None:
        """The parameter that takes any number of arguments."""
        every = inspect.signature(self.function).parameters.values()
        return next((p for p in every if p.kind is p.VAR_POSITIONAL), None)

    @cached_property
    def options(self) -> list[inspect.Parameter]:
        """Those that can only be given by name."""
        return [p for p in self.parameters if p.kind is p.KEYWORD_ONLY]

    @cached_property
    def named(self) -> list[inspect.Parameter]:
        return [p for p in self.parameters if p.kind is p.POSITIONAL_OR_KEYWORD]

    @cached_property
    def names(self) -> list[str]:
        return [p.name for p in (*self.named, *self.options)]

    @cached_property
    def required(self) -> list[str]:
        return [p.name for p in self.named if p.default is p.empty]

    @cached_property
    def defaults(self) -> list[Any]:
        return [p.default for p in self.named]

    @cached_property
    def usage(self) -> str:
        shown = [
            f"{p.name}, ..." if p.kind is p.VAR_POSITIONAL else p.name if p.default is p.empty else f"{p.name} = ..."
            for p in self.parameters
        ]
        return f"{self.name}({', '.join(shown)})" if shown else self.name


class Registry(dict[str, Builtin]):
    def add(self, *names: str, families: tuple[str, ...] = ()) -> Callable[[Function], Function]:
        """Enter a function under these names, or under its own. `families` are traits, or names of families."""

        def enter(function: Function) -> Function:
            for name in names or (function.__name__,):
                self[name] = Builtin(name, function, families)
            return function

        return enter


BUILTINS, DATA, STATISTICS, CRITERIA = Registry(), Registry(), Registry(), Registry()
builtin = BUILTINS.add
