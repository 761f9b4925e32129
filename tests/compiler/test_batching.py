"""A loop means the same whether its entries are taken one at a time or all at once."""

import numpy as np
import pytest
from spec_tools import correlated, plan, refusal

from posdsl.compiler.language import statements

DATA = correlated("abcdefg").assign(wave=np.arange(80) % 3)
BATCHED = [
    'for e in pairs { penalty 0.1 * norm([K("0")[e], K("1")[e], K("2")[e]]) }',
    'for [u, v] in pairs { penalty norm([K("0")[u, v], 2 * K("1")[v, u], 1], p = 3) / 7 }',
    "for [u, v] in pairs { penalty abs(K[u, v]) / sqrt(2) + S[u, u] * pos(K[u, u] - K[v, v]) }",
    "for [u, v] in pairs | diagonal { -1 <= K[u, v] - S[v, v] <= max(S[u, v], 0.7) }",
    'for e in pairs { penalty sum_squares([K[e], K[a, b] - S[e]]) - min([K[e], -K("2")[e]]) }',
    "for e in pairs { sum(Sigma[e], Sigma[a, a]) >= 0.5 * abs(Sigma[e]) }",
    "let t = unknown(pairs); for e in pairs { abs(K[e] - 1) <= t[e] }; penalty sum_squares(t)",
]
PLAIN = [
    "for e in pairs { K[e] <= unknown() }",
    "for e in pairs { K[e] <= K[diagonal] }",
    "for [u, v] in pairs { penalty norm(K[u, [u, v]]) }",
    "for e in pairs { penalty abs(K[a, b]) }",
]


def fingerprint(lines):
    """The penalty and the worst violation at seeded points, and the number of terms."""
    lowered, values = plan(f'groups "wave"; {lines}', DATA), []
    for terms in filter(None, [lowered.canonical, lowered.mean]):
        for x in np.random.default_rng(0).normal(size=(4, lowered.space.size)):
            x = x[terms.merged.first][terms.merged.labels]
            general = terms.general
            rows = general.A @ general.extend(x) + general.b if general else []
            broken = np.concatenate([rows, x - terms.ceiling, terms.floor - x])
            values += [terms.penalty(x), np.maximum(broken, 0).sum()]
    return values, len(lowered.canonical.sources) + len(lowered.mean.sources if lowered.mean else ())


@pytest.mark.parametrize("lines", BATCHED + PLAIN)
def test_the_meaning_is_the_same(lines, monkeypatch):
    together, few = fingerprint(lines)
    monkeypatch.setattr(statements, "FEWEST_BATCHED", 10**9)
    singly, many = fingerprint(lines)
    assert together == pytest.approx(singly, rel=1e-12) and any(singly)
    assert (few < many) == (lines in BATCHED)


def test_a_fault_is_reported_as_the_loop_finds_it():
    error = refusal("for e in pairs { penalty -abs(K[e]) }", DATA)
    assert "not convex" in error.cause and error.span.text == "penalty -abs(K[e])"
