"""Statistical models with positivity and symmetry constraints, with certified estimates."""

from pathlib import Path

# In a checkout, grammar/, compiler/ and backends/ stand beside this folder.
_root = Path(__file__).resolve().parent.parent
if (_root / "grammar" / "posdsl.lark").is_file():
    __path__.append(str(_root))
