"""Statistical models with positivity and symmetry constraints, with certified estimates.

The names in `__all__`, and the modules `posdsl.structure` and `posdsl.estimator`, are the public interface.
"""

from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING as _TYPE_CHECKING

from posdsl.version import __version__

# In a checkout, grammar/, compiler/ and backends/ stand beside this folder.
_root = _Path(__file__).resolve().parent.parent
if (_root / "grammar" / "posdsl.lark").is_file():
    __path__.append(str(_root))

if _TYPE_CHECKING:
    from posdsl.grammar.diagnostics import CertificateError, DataError, NoEstimateError, PosdslError, SpecError
    from posdsl.inference.comparison import compare
    from posdsl.model import Model
    from posdsl.plugins import Backend, register_backend, unregister_backend
    from posdsl.result import Result

__all__ = [
    "Backend",
    "CertificateError",
    "DataError",
    "Model",
    "NoEstimateError",
    "PosdslError",
    "Result",
    "SpecError",
    "__version__",
    "compare",
    "register_backend",
    "unregister_backend",
]

# Each name loads its module on first use, so that `posdsl --help` loads none.
_HOMES = {
    **{name: "grammar.diagnostics" for name in __all__ if name.endswith("Error")},
    **dict.fromkeys(("Backend", "register_backend", "unregister_backend"), "plugins"),
    "Model": "model",
    "Result": "result",
    "compare": "inference.comparison",
}


def __getattr__(name: str) -> object:
    if name in ("structure", "estimator"):
        return _import_module(f"posdsl.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'posdsl' has no attribute {name!r}")
    return getattr(_import_module(f"posdsl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "estimator", "structure"]
