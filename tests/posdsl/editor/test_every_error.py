"""`posdsl check` reports each independent error, and none that only follows from another."""

import random
import re
from pathlib import Path

import pytest

import posdsl
from posdsl.editor.checking import check_file
from posdsl.grammar.recovery import MOST_ERRORS

SPECS = Path(__file__).resolve().parents[3] / "specs"
HEAD = "family gaussian\nvariables [a, b, c, d]\n"

# An error is expected on each line that ends with `#!`, once for each `!`.
MARKED = {
    "names, types and convexity": HEAD
    + """mtp3 #!
    K[a, z] <= 0 #!
    mtp2(on = 3) #!
    abs(K[a, b]) >= 1 #!
    K[c, d] <= 0""",
    "syntax among the rest": HEAD
    + """K[a, b] <= #!
    penalty laso(0.1) #!
    K[a, b] =< 0 #!
    K[a, c] $ 0 #!
    K[a, d] == 0) #!
    markov(graph("edges.csv)) #!
    }#!""",
    "brackets left open": HEAD
    + """markov(chain(all) #!
    K[a, z] <= 0 #!
    penalty lasso(0.1, #!
    let x = [1, 2 #!
    mtp3 #!
    K[a, b) <= 0 #!""",
    "statements of several lines": HEAD
    + """let A = [a,
    b c, #!
    d]
    markov(graph(a -- b,
        b -- -- $, #!
        c -- d
    ))
    markov(chain(A))
    mtp3 #!""",
    "users of a faulty name": HEAD
    + """let G = chian(all) #!
    let H = ~G
    K[H] == 0
    define f(x) { K[H] <= x }
    f(1)
    param rho = 1 + #!
    penalty lasso(rho)
    select rho by bic
    K[G] <= nothing #!""",
    "a faulty name that hides a built-in": HEAD + "let pairs = chian(all) #!\nK[pairs] <= 0\nSigma[a, c] <= 1",
    "slips in keywords": HEAD + "lett G = pairs #!\nH = pairs #!\nK[G] <= 0\nK[H] <= 0\nmtp3 #!",
    "two in a line": HEAD + "K[a, y] <= K[a, z] #!!",
    "in blocks": HEAD
    + """for v in all {
        K[v, z] <= 0 #!
        K[v, v] >= #!
        let w = nothing #!
        K[v, v] <= w
    }
    for v in all { K[v, v <= 0 } #!
    let w = 1
    abs(K[a, b]) >= w #!""",
    "faulty headers": HEAD
    + """for v all { #!
        K[v, v] <= 1
        K[v, v] <= #!
    }
    define f(x y) { #!
        K[a, b] <= x
    }
    f(1, 2)
    for v in all #!
        K[v, v] <= 1
    }
    for v in all { #!
        K[v, v] <= 1
    mtp3 #!""",
    "a body that is called twice": HEAD + "define f(x) {\nK[a, z] <= x #!\nmtp3 #!\n}\nf(1)\nf(2)",
    "one bad argument": HEAD + "define f(A) {\nK[chain(A)] <= 0 #!\nK[cycle(A)] >= -1\n}\nf(3)\nf(all)",
    "misplaced and repeated": HEAD
    + "family ising #!\nlet x = 1\nlet x = 2 #!\nfor v in all { param p = 1 } #!\nstatistic kendal #!\nK[a, b] <= x",
    "conflicts": HEAD + "mtp3 #!\nmarkov(chain(all))\nSigma[a, c] >= 0.1 #!\nK[a, z] == 0 #!",
    "no such family": "family gausian #!\nvariables [a, b]\nK[a, b] <= 0\npenalty laso(1) #!",
    "no such keyword": "famly gaussian #!\nvariables [a, b]\nK[a, b] <= 0\nmtp3 #!",
    "no such file": 'family gaussian\ndata "absent.csv" #!\nK[a, b] <= 0\npenalty laso(1) #!',
    "no file, but a list": HEAD + 'data "absent.csv" #!\nabs(K[a, b]) >= 1 #!',
    "no such include": HEAD + 'include "absent.pos" #!\nfrom_there(1)\nK[G] <= 0\nabs(K[a, b]) >= 1 #!',
    "the library": HEAD + 'include "posdsl/library.pos"\nridge(x) #!\nlet ridge = y #!\nK[a, b] <= ridge',
    "both ends": HEAD + "for [u, v] in pairs {\nK[u, v] <= w #!\nK[u, v] >= #!\n}",
    "no backend": f"family ising\nvariables [{', '.join(f'x{j}' for j in range(40))}]\nmtp2 #!\npenalty lasso(1)",
    "a library": "define f(x y) { #!\nK[pairs] <= x\n}",
    "no twins": HEAD + "pared([a, b], [c, d]) #!\nsymmetric\nK[across] == 0\nmtp3 #!",
    "levels are no names": "family ordinl #!\nvariables [a]\nlevels([a], [lo, hi])\nprob(a == hi) >= 0.5",
}


@pytest.fixture
def write(tmp_path):
    def write(text, name="spec.pos"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return str(tmp_path / name)

    return write


@pytest.mark.parametrize("name", MARKED)
def test_errors_are_on_the_marked_lines_only(name, write):
    text = re.sub(r"(?m)^    ", "", MARKED[name])
    marked = [k for k, line in enumerate(text.split("\n"), 1) for _ in line.partition("#")[2]]
    errors = check_file(write(text)).errors
    assert [error.span.line for error in errors] == marked, "\n\n".join(map(str, errors))


def test_the_command_prints_each_error_as_it_would_alone(write, cli):
    faults = ["mtp3", "K[a, b] <= * 2", "K[a, z] <= 0"]
    alone = []
    for k, fault in enumerate(faults):
        with pytest.raises(posdsl.SpecError) as caught:
            posdsl.Model.load(write(HEAD + "\n" * k + fault)).check()
        alone.append(str(caught.value))
    run = cli("check", write(HEAD + "\n".join(faults)))
    assert (run.status, run.out, run.err) == (2, "", "\n\n".join(alone) + "\n")


def test_errors_in_includes_come_in_the_order_of_reading(write):
    write("\n\n\n\nlet G = chian(all)\nlet x = (", "library.pos")
    errors = check_file(write(HEAD + 'include "library.pos"\nK[G] <= x\nmtp3')).errors
    assert [(Path(e.span.source.name).stem, e.span.line) for e in errors] == [
        ("library", 5),
        ("library", 6),
        ("spec", 5),
    ]


def test_a_fault_in_a_data_file_hides_no_other(write):
    write("a,b\n1,2\n3,4,5,6\n4,1\n", "ragged.csv")
    errors = check_file(write('family gaussian\ndata "ragged.csv"\nvariables [a, b]\nabs(K[a, b]) >= 1')).errors
    assert [type(error) for error in errors] == [posdsl.DataError, posdsl.SpecError]


def test_setting_a_faulty_param_is_no_further_error(write):
    assert len(check_file(write(HEAD + "param rho = x\npenalty lasso(rho)"), params={"rho": 1}).errors) == 1


def test_bad_input_outranks_infeasibility(write, cli):
    clash = HEAD + "K[a, b] >= 1\nK[a, b] <= 0\n"
    assert cli("check", write(clash)).status == 3
    assert cli("check", write(clash + "mtp3")).status == 2


@pytest.mark.parametrize("fault", ["mtp3", "K[a, b] <="])
def test_the_list_of_errors_says_where_it_is_cut(fault, write):
    errors = check_file(write(HEAD + f"{fault}\n" * (MOST_ERRORS + 5))).errors
    assert len(errors) == MOST_ERRORS + 1
    assert "stops after" in errors[-1].cause


def test_damaged_specs_are_refused_exactly_when_the_model_refuses_them(write):
    rng, refused = random.Random(0), 0
    sound = (SPECS / "library.pos").read_text() + HEAD + "let A = [a,\n  b]\nfor v in A {\n  K[v, c] <= 0\n}\n"
    for _ in range(80):
        text = sound
        for _ in range(rng.randint(1, 4)):
            at = rng.choice([found.start() for found in re.finditer(r"(?m)[][(){},=]|^\w", text)])
            text = text[:at] + rng.choice(["", "", *'()[]{}"\n$']) + text[at + rng.randint(0, 1) :]
        path = write(text)
        try:
            posdsl.Model.load(path).check()
        except posdsl.PosdslError:
            refused += 1
            assert 0 < len(check_file(path).errors) < 20, text
        else:
            assert check_file(path).errors == [], text
    assert 40 < refused < 80
