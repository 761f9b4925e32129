"""The backends that a user has registered."""

from __future__ import annotations

from posdsl.backends.catalogue import BY_KIND, built_in
from posdsl.compiler.families.foreign import Problem
from posdsl.compiler.passes.routing import Backend
from posdsl.grammar.diagnostics import SpecError
from posdsl.runtime.interrupts import reasons_to_stay

__all__ = ["Backend", "Problem", "register_backend", "registered", "unregister_backend"]

_registered: dict[str, Backend] = {}
reasons_to_stay.append(lambda: _registered)  # a user's solver may be bound to its thread, as one that calls R is


def register_backend(backend: Backend) -> None:
    """From now on try this backend before the built-in ones. It replaces one of the user's with the same name."""
    if not isinstance(backend, Backend) or not backend.name or backend.name in (each.name for each in built_in()):
        raise SpecError("register_backend takes an instance of a subclass of Backend, with a name of its own")
    if backend.family not in BY_KIND:
        raise SpecError(f"the family of a backend is one of {', '.join(BY_KIND)}")
    _registered[backend.name] = backend


def unregister_backend(name: str) -> None:
    """Forget the user's backend of this name."""
    if _registered.pop(name, None) is None:
        raise SpecError(f"no backend of your own is called {name}")


def registered() -> tuple[Backend, ...]:
    return tuple(reversed(_registered.values()))
