"""An error gives the place, marks it, and says how to mend it."""

import pytest
from spec_tools import correlated, model, refusal

import posdsl


@pytest.mark.parametrize(
    ("lines", "marked", "words"),
    [
        ("K[hieght, age] == 0", "hieght", "Did you mean height?"),
        ('K["Body fat", age] == 0', '"Body fat"', 'Did you mean "body fat"?'),
        ("K[body - fat, age] == 0", "body", "there is no variable body"),
        ("variables [age, zzz]", "zzz", 'The columns are height, age and "body fat".'),
        ("variables [age, age]", "age", "twice"),
        ("variables [age]; K[age, height] == 0", "height", "Add it to the `variables` line"),
        ("mpt2", "mpt2", "Did you mean mtp2?"),
        ("K[pair, age] == 0", "pair", "The columns are"),
        ("weight(age)", "weight", "neither a built-in nor a definition"),
        ("penalty lasso(weigh)", "weigh", "Define it with let"),
        ("penalty laso(0.1)", "laso", "Did you mean lasso?"),
        ("Σ[pairs] >= 0", "Σ", "Did you mean Sigma?"),
        ("statistic pearson", "pearson", "Did you mean correlation?"),
        ("penalty lasso(0.1, onn = pairs)", "onn = pairs", "Did you mean on?"),
        ("penalty lasso", "lasso", "lasso(rho, on = ...)"),
        ('penalty lasso("w.csv")', '"w.csv"', "matrix("),
        ("lasso(0.1)", "lasso(0.1)", "start the line with `penalty`"),
        ("markov(clique(age, height))", "height", "square brackets"),
        ("markov(graph(age – height))", "graph(age – height)", "two hyphens"),
        ("markov([age, height])", "markov([age, height])", "clique(A)"),
        ('markov(graph("nowhere.csv"))', 'graph("nowhere.csv")', "nowhere.csv: there is no such file"),
        ("K[G] == 0; let G = pairs", "G", "used before it is defined"),
        ("let G = pairs; let G = diagonal", "G", "already defined"),
        ("J[pairs] >= 0", "J", "family ising"),
        ("K[pairs] < 0", "K[pairs] < 0", "write <= or >="),
        ("K[pairs] <= K[diagonal] + [1, 2]", "K[diagonal] + [1, 2]", "3 entries and 2 entries"),
        ("K[pairs] <= 1 / 0", "1 / 0", "divides by zero"),
        ("symmetric", "symmetric", "paired("),
        ("markov(learned)", "markov(learned)", "mean side only"),
        ("select rho by bic", "rho", "param rho"),
        ("cis([age])", "cis([age])", 'lacks height and "body fat"'),
        ("markov(dag(age -> height -> age))", "dag(age -> height -> age)", "cycle"),
        ("family ising", "family ising", "second `family` line"),
    ],
)
def test_a_fault_is_marked_and_explained(lines, marked, words):
    error = refusal(lines, correlated(["height", "age", "body fat"]))
    assert (error.exit_code, error.span.text) == (2, marked)
    assert words in str(error)
    assert error.advice
    assert f"\n    | {' ' * (error.span.column - 1)}{'^' * len(marked)}\n" in str(error)


@pytest.mark.parametrize(
    "line",
    [
        "abs(K[a, b]) >= 0.1",
        "norm(K[pairs]) == 1",
        "min(K[pairs]) <= 0",
        "K[a, b] * K[c, d] <= 1",
        "1 / K[a, a] <= 1",
        "norm(K[pairs], 0.5) <= 1",
        "abs(abs(K[a, b]) - 1) <= 1",
        "sum_squares(max(K[pairs])) <= 1",
        "max(K[pairs]) - max(K[diagonal]) <= 0",
        "penalty -sum(abs(K[pairs]))",
        "penalty lasso(-0.1)",
        "penalty min(K[pairs])",
        "cis(all); mtp2",
        "cis(all); Lambda[c, a] == Lambda[d, a]",
    ],
)
def test_what_is_not_convex_is_refused(line):
    error = refusal(line)
    assert "convex" in error.cause
    assert (error.exit_code, error.span.line) == (2, 2 + line.count(";"))


@pytest.mark.parametrize(
    ("family", "first", "second", "shared"),
    [
        ("gaussian", "K[b, c] >= 0", "Sigma[c, b] >= 0.1", "b -- c"),
        ("gaussian", "markov(chain(all))", "associated(graph(b -- d))", "b -- d"),
        ("gaussian", "mtp2", "Sigma[learned] >= 0.1", "a -- b"),
        ("gaussian", "mtp2(flip = [d])", "Sigma[c, d] >= 0", "c -- d"),
        ("gaussian", "equal(K[diagonal])", "Sigma[c, c] <= 1", "c"),
        ("gaussian", "norm(K[chain(all)]) <= 1", "abs(Sigma[c, d]) <= 1", "c -- d"),
        ("ising", "palindromic", "mu[b] >= 0.1", "b"),
        ("binary", "mtp2", "prob(a == 1, c == 1) >= 0.3", "a -- c"),
    ],
)
def test_a_spec_that_is_not_mixed_convex_shows_both_lines_and_a_shared_entry(family, first, second, shared):
    data = correlated() if family == "gaussian" else 1 * (correlated() > 0)
    lines = str(refusal(f"{first}; {second}", data, family)).split("\n")
    assert lines[:3] == ["<spec>:3:1: this model is not mixed convex", f"  2 | {first}", f"  3 | {second}"]
    assert lines[4].startswith(f"Lines 2 and 3 both restrict {shared}, ")


@pytest.mark.parametrize(
    "lines",
    [
        "markov(chain(all)); associated(chain(all))",
        "equal(K[diagonal]); associated(pairs)",
        "equal(K[diagonal]); trace(Sigma) == 4",
        "penalty lasso(0.1); Sigma[pairs] >= 0.1",
        "paired([a, b], [c, d]); symmetric; Sigma[a, b] >= 0.1",
    ],
)
def test_orthogonal_constraints_and_penalties_mix(lines):
    assert "then mean side" in model(lines).check(correlated())


def test_a_shared_entry_is_found_after_many_that_are_not():
    error = refusal("K[pairs] <= 1; Sigma[x, y] >= 0", correlated("abcdefghijklmnopqrstuvwxy"))
    assert "both restrict x -- y" in error.advice


def test_one_constraint_cannot_hold_both_sides():
    assert "not mixed convex" in refusal("K[a, b] <= Sigma[a, b]").cause


def test_an_implied_constraint_is_dropped_with_a_note():
    content = model("mtp2; Sigma[pairs] >= 0").fit(correlated()).to_dict()
    assert len(content["steps"]) == 1
    assert "MTP2 implies Sigma >= 0, so line 3 needs no step of its own." in content["notes"]


def test_crossed_bounds_are_infeasible():
    error = refusal("K[a, b] >= 1; equal(K[a, b], K[c, d]); K[c, d] <= 0")
    assert isinstance(error, posdsl.NoEstimateError)
    assert "infeasible" in error.cause
    assert {span.line for span in error.related} == {2, 3, 4}


def test_a_dotted_name_is_quoted_without_its_neighbours():
    with pytest.raises(posdsl.SpecError, match=r'in quotes: "Solar\.R"'):
        posdsl.Model("family gaussian\nmarkov(graph(Ozone--Solar.R--Wind))")


def test_a_clash_on_a_field_names_h_and_mu():
    with pytest.raises(posdsl.SpecError, match="one in h and one in mu"):
        posdsl.Model("family ising\nvariables [a, b]\npalindromic\nmu[a] >= 0.1").check()
