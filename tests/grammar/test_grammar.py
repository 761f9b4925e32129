"""From text to the syntax tree, and the errors on the way."""

import gc
import random
import unicodedata

import pytest

from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import Source, SpecError
from posdsl.grammar.parser import parse


def tree(text):
    return parse(Source("s.pos", text))


def bracketed(node):
    match node:
        case syntax.Binary():
            return f"({bracketed(node.left)} {node.operator} {bracketed(node.right)})"
        case syntax.Unary():
            return bracketed(node.operand) if node.operator == "()" else f"({node.operator}{bracketed(node.operand)})"
        case syntax.Walk():
            return f"({f' {node.links[0]} '.join(map(bracketed, node.stops))})"
        case syntax.Index():
            return f"{bracketed(node.target)}[{', '.join(map(bracketed, node.items))}]"
        case syntax.Number():
            return f"{node.value:g}"
        case syntax.String():
            return f'"{node.text}"'
    return node.text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a - b - c", "((a - b) - c)"),
        ("a + b * c / d", "(a + ((b * c) / d))"),
        ("A | B & C - D", "(A | (B & (C - D)))"),
        ("~A & B", "((~A) & B)"),
        ("-K[a, b] * 2 >= 1e-3", "(((-K[a, b]) * 2) >= 0.001)"),
        ("a -- b -- all - c", "(a -- b -- (all - c))"),
        ("0 <= x + 1 <= 2", "((0 <= (x + 1)) & ((x + 1) <= 2))"),
        ("K[“c d”, ‘e’] ≤ −0.5 × 2", '(K["c d", "e"] <= ((-0.5) * 2))'),
        ("K［a，b］ ＞＝ 0", "(K[a, b] >= 0)"),
        ("a → b", "(a -> b)"),
        ("a — b", "(a -- b)"),
        ('K["a–b # c", in] ≥ .5', '(K["a–b # c", in] >= 0.5)'),
        ("K[family,\n  # a comment\n  for\n] == 0  # more", "(K[family, for] == 0)"),
        (unicodedata.normalize("NFD", "K[é, उम्र]"), "K[é, उम्र]"),
    ],
)
def test_expressions_group_as_documented(text, expected):
    (statement,) = tree(text)
    assert bracketed(statement.value) == expected


def test_arithmetic_groups_as_in_python():
    rng = random.Random(0)
    for _ in range(100):
        text = " ".join(f"{rng.choice(['', '-'])}{rng.randint(1, 9)} {rng.choice('+-*/')}" for _ in range(6)) + " 2"
        assert eval(bracketed(tree(text)[0].value)) == eval(text)


@pytest.mark.parametrize("entry", ["K[a, b]", "Sigma[x_1,K]", 'J["a b", c]', 'S["", "1-2.5"]'])
def test_the_short_cut_for_an_entry_gives_the_ordinary_tree(entry):
    short, ordinary = (tree(f"\n 2 * {text}")[0].value.right for text in (entry, entry[:-1] + " ]"))
    assert bracketed(short) == bracketed(ordinary)
    assert [n.span[1:] for n in syntax.descend(short)][1:] == [n.span[1:] for n in syntax.descend(ordinary)][1:]


def test_every_statement_parses():
    text = """
        family gaussian
        param rho = 0.1
        select rho in [0.1, 0.2] by bic
        select in by ebic(gamma = 0.5,)
        for in in [by] { penalty lasso(rho) }
        define f(a, b = 1)
        {

            let G = pairs
        }
        f(1)"""
    kinds = ["Directive", "Binding", "Select", "Select", "Loop", "Definition", "Requirement"]
    assert [type(statement).__name__ for statement in tree(text)] == kinds
    assert gc.isenabled()


@pytest.mark.parametrize(
    ("text", "place", "words"),
    [
        ("mtp2\nK[pairs <= 0", "2:2", "Add the missing ]"),
        ("K[pairs <= 0\nmtp2", "1:2", "never closed"),
        ("for v in all {\nmtp2\n", "1:14", "Add the missing }."),
        ("markov(chain(all]", "1:13", "Close it with )"),
        ("mtp2)", "1:5", "No bracket is open"),
        ("K[a, b] <=\n0", "1:11", "only inside brackets"),
        ("penalty", "1:8", "penalty lasso(0.1)"),
        ("K[a, b] = 0", "1:9", "Write =="),
        ("K[a, b] =< 0", "1:9", "Type <=."),
        ("K[a, b] => 0", "1:9", "Type >=."),
        ("K[a, b] <= 0,5", "1:13", "decimal point"),
        ("K[a, b] ** 2 <= 1", "1:10", "sum_squares"),
        ("|K[a, b]| <= 1", "1:1", "abs(x)"),
        ("K[NKX6-1_T, b] == 0", "1:9", '"NKX6-1_T"'),
        ("K[Sepal.Length, b] == 0", "1:8", '"Sepal.Length"'),
        ("data marks.csv", "1:11", '"marks.csv"'),
        ('data "marks.csv', "1:6", "Close the quotation"),
        ("variables a, b", "1:12", "variables [a, b, c]"),
        ("familly gaussian", "1:9", "Did you mean family?"),
        ("select rho with bic", "1:12", "select rho in GRID by bic"),
        ("markov(A ∪ B)", "1:10", "Type |"),
        ("mtp2; palindromic", "1:5", "one statement on each line"),
    ],
)
def test_a_syntax_error_says_where_and_what_to_type(text, place, words):
    with pytest.raises(SpecError) as caught:
        tree(text)
    assert str(caught.value).startswith(f"s.pos:{place}: ")
    assert words in str(caught.value)


def test_the_mark_stands_under_the_place_in_any_script():
    with pytest.raises(SpecError) as caught:
        tree("\nK[身長, b] = 0")
    assert str(caught.value).split("\n")[1:3] == ["  2 | K[身長, b] = 0", "    |            ^"]
