"""for, define and include."""

import pytest
from spec_tools import correlated, meaning, plan, refusal

import posdsl


@pytest.mark.parametrize(
    ("lines", "plain"),
    [
        ("for v in [a, b] { let x = K[v, v]; x <= 3 }", "K[vertices([a, b])] <= 3"),
        ("for x in linspace(1, 2, 3) { K[a, b] <= x }", "K[a, b] <= 1"),
        ("for v in [] { mtp2 }", ""),
        ("for A in [[a, b], all - [a, b]] { equal(K[vertices(A)]) }", "K[a, a] == K[b, b]; K[c, c] == K[d, d]"),
        ("for G in [chain([a, b, c]), graph(c -- d)] { equal(K[G]) }", "K[a, b] == K[b, c]"),
        ("define f { mtp2 }; f", "mtp2"),
        ("define f(x = 1, y = 2 * x) { K[a, a] <= y }; f(3)", "K[a, a] <= 6"),
        ("define f(x = 1, y = 2 * x) { K[a, a] <= y }; f(y = 3)", "K[a, a] <= 3"),
        ("define f(a, b) { K[a, b] <= 1 }; f(c, a)", "K[a, c] <= 1"),
        ("define f(rho) { penalty lasso(rho) }; define g { f(0.1); f(0.2) }; g()", "penalty lasso(0.3)"),
        ("let x = 1; define f { K[a, a] <= x }; define g(x) { f }; g(5)", "K[a, a] <= 1"),
        ("define mtp2 { mtp2(on = chain(all)) }; mtp2", "K[chain(all)] <= 0"),
        ("param lasso = 0.1; penalty lasso(lasso)", "penalty lasso(0.1)"),
    ],
)
def test_loops_and_definitions_expand(lines, plain):
    assert meaning(lines) == meaning(plain)


def test_levels_may_be_declared_in_a_loop_or_a_definition():
    data = (correlated("ab") > 0).replace({True: "high", False: "low"})
    lines = "define scale(v) { levels(v, [low, high]); prob(v == high) >= 0.1 }; for v in [a, b] { scale(v) }"
    assert plan(lines, data, "binary").space.levels == (("low", "high"),) * 2


@pytest.mark.parametrize(
    ("lines", "line", "words"),
    [
        ("define f { f }", 2, "recursion"),
        ("define f { g }; define g { f }", 2, "recursion"),
        ("define f { for v in all { f() } }; f", 2, "recursion"),
        ("f; define f { mtp2 }", 2, "used before it is defined"),
        ("define f(x, x) { mtp2 }", 2, "two parameters are called x"),
        ("define f(1) { mtp2 }", 2, "the name of a parameter"),
        ("define f(G, floor = 0) { mtp2 }; f", 3, "Write it as f(G, floor = 0)"),
        ("define f(floor = 0) { mtp2 }; f(flor = 1)", 3, "Did you mean floor?"),
        ("define f { param x = 1 }", 2, "Move it outside"),
        ("define f { mtp2 }; penalty f", 3, "a line of its own"),
        ("for v in all { let x = 1 }; K[a, a] <= x", 3, "unknown name x"),
        ("for e in learned { K[e] <= 0 }", 2, "step 1 cannot depend on it"),
    ],
)
def test_faulty_definitions_are_refused(lines, line, words):
    error = refusal(lines)
    assert error.span.line == line
    assert words in str(error)


@pytest.mark.parametrize("fault", ["K[G] * K[G] <= 1", "K[G] <= 0; Sigma[G] >= 1", "K[G] >= 1; K[G] <= 0"])
def test_an_error_shows_the_calls_that_led_to_it(fault):
    error = refusal(f"define inner(G) {{ {fault} }}; define outer {{ inner(pairs) }}; outer")
    assert [call.text for call in error.calls] == ["inner(pairs)", "outer"]
    assert str(error).count("called from here") == 2


@pytest.fixture
def load(tmp_path):
    """Write files, and load the first."""

    def write(**files):
        for name, text in files.items():
            path = tmp_path / name.replace("__", "/").replace("_", ".")
            path.parent.mkdir(exist_ok=True)
            path.write_text(text)
        return posdsl.Model.load(tmp_path / "main.pos")

    return write


def test_a_path_is_relative_to_the_file_in_which_it_is_written(load):
    spec = load(
        main_pos='family gaussian\ninclude "lib/one.pos"\ninclude "lib\\two.pos"\nboth("edges.csv")',
        lib__one_pos='include "two.pos"\ndefine both(path) { markov(graph(path) | graph(own)) }',
        lib__two_pos='let own = "edges.csv"',
        edges_csv="a,b",
        lib__edges_csv="c,d",
    )
    assert spec.fit(correlated()).to_dict()["edges"] == [["a", "b"], ["c", "d"]]


def test_circular_includes_are_refused(load):
    with pytest.raises(posdsl.SpecError, match=r"two\.pos:1:1: .* circular: main\.pos -> one\.pos -> two\.pos -> main"):
        load(main_pos='family gaussian\ninclude "one.pos"', one_pos='include "two.pos"', two_pos='include "main.pos"')


def test_messages_name_the_included_file(load):
    spec = load(main_pos='family gaussian\ninclude "lib.pos"\nf\nSigma[a, b] >= 0', lib_pos="define f { K[a, b] <= 0 }")
    with pytest.raises(posdsl.SpecError, match=r"Line 1 of lib\.pos and line 4 both restrict a -- b"):
        spec.check(correlated())


def test_a_library_passes_check_and_cannot_be_fitted(tmp_path, cli):
    (path := tmp_path / "lib.pos").write_text("define f { mtp2 }")
    assert "ok: a library of 1 definition" in cli("check", path).out
    run = cli("fit", path)
    assert (run.status, 'include "lib.pos"' in run.err) == (2, True)


def test_only_a_directed_model_takes_asymmetric_weights(load):
    files = {"w_csv": ",a,b\na,0,9\nb,0.1,0", "lib_pos": "define unused { cis(all) }"}
    head = 'family gaussian  # its precision\ninclude "lib.pos"\npenalty lasso(matrix("w.csv"))\n'
    with pytest.raises(posdsl.DataError, match="not symmetric"):
        load(main_pos=head, **files).check(correlated("ab"))
    S = correlated("ab").cov(ddof=0)
    slope = load(main_pos=head + "unused").fit(correlated("ab")).to_dict()["estimate"]["Lambda"][1][0]
    assert 0 < slope < S.a.b / S.a.a
