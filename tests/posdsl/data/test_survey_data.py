"""Codes, identifiers, labels, gaps and indefinite statistics: the right network, or a note that says why not."""

import numpy as np
import pandas as pd
import pytest
from spec_tools import correlated, model, refusal

import posdsl
from posdsl.data import codes

ITEMS = correlated("abc", 80).apply(np.digitize, bins=[-1.5, -0.5, 0.5, 1.5]) + 1
SELECT = "param rho = 0.1; penalty lasso(rho); select rho in [0.02, 0.1, 0.2, 0.3, 0.9] by ebic"


def dataset(data, lines="", family="gaussian"):
    return model(lines, family)._job(data, None, None, None).dataset


def notes(*arguments):
    return " ".join(dataset(*arguments).notes)


def with_codes(column, *codes):
    return np.append(column, codes).astype(float)[:, None]


@pytest.mark.parametrize(
    ("column", "found"),
    [
        (ITEMS.a, [-99]),
        (ITEMS.a, [9]),
        (ITEMS.a, [-9, -8, 8, 9, 999]),
        (np.arange(70) % 7 + 1, [9]),
        (np.arange(300) % 60 + 18, [99]),
        (np.arange(50) * 1000, [-9]),
        (correlated().a, [-999.9, 9999]),
    ],
    ids=range(7),
)
def test_a_code_stands_apart(column, found):
    assert codes.in_numbers(with_codes(column, *found), "a") == {"a": dict.fromkeys(found, 1)}


def test_ordinary_columns_seldom_look_like_codes():
    rng = np.random.default_rng(0)
    scales = [range(1, 10), range(100), [-2, -1, 1, 2], [-1, 1], [-1, 0, 1], [1, 3, 5, 7, 9], range(-9, 10), [0, 9]]
    assert not any(codes.in_numbers(np.column_stack([rng.choice(s, 300) for s in scales]) * 1.0, "abcdefgh").values())
    counts = rng.poisson(rng.uniform(0.5, 5, 400), (150, 400)).astype(float)
    assert sum(map(bool, codes.in_numbers(counts, range(400)).values())) <= 4


@pytest.mark.parametrize("family", ["gaussian", "ordinal"])
def test_the_warning_names_the_option_that_mends_it(family):
    coded = pd.concat([ITEMS, pd.DataFrame({"a": [-99, 1], "b": [2, 9], "c": [-99, 3]})])
    assert "3 cells of a, b and c. If so, write na = [-99, 9]" in notes(coded, "", family)
    mended, clean = dataset(coded, 'data samples("f", na = [-99, 9])', family), dataset(ITEMS, "", family)
    assert np.array_equal(mended.rows.values, clean.rows.values) and "na =" not in " ".join(mended.notes)


def test_the_options_apply_to_a_replacement_and_to_counts(tmp_path):
    (tmp_path / "f.csv").write_text("1,2,3\n7,8,count\n0,0,9\n0,1,2\n1,0,3\n1,1,6\n9,1,50\n")
    sample = dataset(tmp_path / "f.csv", 'data counts("other", na = 9, skip = 1, header = true)', "binary").sample
    assert (sample.variables, list(sample.table * sample.n)) == (("7", "8"), [9, 2, 3, 6])
    assert "`sheet` had no effect" in notes(
        tmp_path / "f.csv", 'data samples("other", skip = 1, sheet = 2, header = true)'
    )
    assert "skip cannot be negative" in str(refusal('data samples("f", skip = -1)'))


def test_the_variables_line_shows_a_header_of_numbers(tmp_path):
    ITEMS.set_axis([4, 2, 3], axis="columns").to_csv(tmp_path / "f.csv", index=False)
    sample = dataset(tmp_path / "f.csv", 'variables all - ["2"]').sample
    assert (sample.variables, sample.n) == (("4", "3"), 80)


def test_value_labels_name_levels_and_groups(tmp_path):
    frame = pd.DataFrame({"a": [1, 2, 3, 1, 2, 3, 1, 4], "g": [2, 2, 2, 2, 1, 1, 1, 1]})
    labels = {"a": {1: "never", 2: "often", 3: "always", 4: "Don't know"}, "g": {1: "young", 2: "old"}}
    pytest.importorskip("pyreadstat").write_sav(frame, path := tmp_path / "f.sav", variable_value_labels=labels)
    assert "na = [4]" in notes(path, "", "ordinal")
    known = 'data samples("f", na = ["don\'t know"]); variables [a]'
    assert dataset(path, known, "ordinal").sample.levels == (("never", "often", "always"),)
    for order in ("3, 2, 1", "always, often, never"):
        assert list(dataset(path, f"{known}; levels([a], [{order}])", "ordinal").sample.table * 7) == [2, 2, 3]
    assert dataset(path, "groups g").sample.groups == ("young", "old")


@pytest.mark.parametrize(
    ("name", "column", "is_noted"),
    [
        ("subject_id", np.arange(80)[::-1] // 2, True),
        ("key", np.cumsum(ITEMS.a), True),
        ("key", np.random.default_rng(0).permutation(80) * 7 + 10_000, True),
        ("case", np.arange(80) % 2, False),
        ("lipid", np.random.default_rng(0).permutation(80) + 100, False),
    ],
    ids=range(5),
)
def test_an_identifier_that_becomes_a_node_is_noted(name, column, is_noted):
    frame = ITEMS.assign(**{name: column})[[name, *"abc"]]
    assert (f"variables all - [{name}]" in notes(frame)) == is_noted


@pytest.mark.parametrize(
    ("corner", "labels"), [("#OTU ID", [40, 18, 90]), ("", ["ENSG00000141510", "ENSG00000136997", "X"]), ("", "abc")]
)
def test_variables_in_rows_are_noted(tmp_path, corner, labels):
    ITEMS.set_axis(pd.Index(list(labels), name=corner), axis="columns").T.add_prefix("S").to_csv(tmp_path / "f.csv")
    assert "transpose = true" in notes(tmp_path / "f.csv")
    turned = dataset(tmp_path / "f.csv", 'data samples("f", transpose = true)')
    assert np.array_equal(turned.rows.values, ITEMS) and not turned.notes
    assert "transpose = true" in refusal(f'variables ["{labels[0]}"]', tmp_path / "f.csv").advice


def test_shared_names_among_unused_columns():
    frame = pd.concat([ITEMS, pd.DataFrame([[1, 2, "p", "q"]] * 80, columns=["sex", "sex", "note", "note"])], axis=1)
    for family in ("gaussian", "ordinal"):
        assert dataset(frame, "variables all - [sex]", family).sample.variables == ("a", "b", "c")
    assert 'two columns are called "sex"' in str(refusal("", frame))


@pytest.mark.parametrize("statistic", ["covariance", "correlation"])
def test_a_group_of_one_row_is_blamed_and_not_the_variables(statistic):
    with pytest.raises(posdsl.NoEstimateError, match="group 2") as caught:
        model(f"groups g; statistic {statistic}").fit(ITEMS.assign(g=[1] * 79 + [2]))
    assert "variables all" not in caught.value.advice and "out of the data" in caught.value.advice


def test_a_criterion_selects_on_the_repaired_statistic():
    frame = 1 * (correlated("abcdefgh", 25) > 0)
    assert dataset(frame, "statistic kendall").indefinite
    chosen, asked = (
        model(f"statistic {s}; {SELECT}").fit(frame).to_dict() for s in ("kendall", "kendall(repair = true)")
    )
    assert chosen["selection"] == asked["selection"] and chosen["estimate"] == asked["estimate"]
    assert "use a repaired statistic" in chosen["notes"][0] and "as it stands" not in " ".join(chosen["notes"])


def sparse_noise():
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(300, 4)), columns=list("abcd"))
    frame.iloc[20:, 2:] = np.nan
    return frame


PAIRWISE = 'data samples("f", missing = pairwise); statistic correlation'


def test_criteria_count_the_mean_of_the_complete_pairs():
    result = model(f"{PAIRWISE}; {SELECT}").fit(sparse_noise()).to_dict()
    n, point = (300 + 5 * 20) / 6, result["selection"][0]["path"][0]
    expected = -2 * point["loglik"] * n / 300 + point["dimension"] * (np.log(n) + 2 * np.log(4))
    assert (point["score"], result["n"], result["edges"]) == (pytest.approx(expected), 300, [])
    said = " ".join(result["notes"])
    assert "66.7 complete rows on average" in said and "a and c have the fewest, 20" in said
    assert "may lie beyond" not in said


def test_a_likelihood_ratio_counts_them_too():
    test = posdsl.compare(model(f"{PAIRWISE}; K[pairs] == 0"), model(PAIRWISE), sparse_noise(), resamples=19)
    assert test.statistic == pytest.approx(-400 / 6 * np.linalg.slogdet(sparse_noise().corr())[1])
    assert test.p_value > 0.1


def test_rows_drawn_for_a_test_get_the_gaps_and_margins_of_the_data():
    gapped = ITEMS.mask(np.eye(80, 3, dtype=bool))
    own = dataset(gapped, 'data samples("f", missing = pairwise); statistic polychoric')
    drawn = correlated("abc", 80, seed=1)
    values = own.as_observed(dataset(drawn).rows).values
    assert np.array_equal(np.isnan(values), gapped.isna())
    assert np.array_equal(np.sort(values, axis=0), np.sort(gapped, axis=0), equal_nan=True)
    assert (np.diff(values[3:, 0][np.argsort(drawn.a[3:])]) >= 0).all()


def test_a_fold_that_fails_names_the_item():
    frame = (1 * (correlated("ab", 40) > 0)).assign(rare=[1] + [0] * 39)
    with pytest.raises(posdsl.NoEstimateError, match=r"without the rows of fold \d, .*rare"):
        model("param rho = 0.1; penalty lasso(rho); select rho in [0.1, 0.2] by cv", "ising").fit(frame)


def test_a_spec_is_not_offered_for_a_missing_table(tmp_path):
    for name in ("wave.pos", "wave.json", "ab.csv"):
        (tmp_path / name).touch()
    assert refusal("", tmp_path / "wave.csv").advice == "Check the path."


def test_the_estimator_scores_without_the_codes():
    estimator = pytest.importorskip("posdsl.estimator").SpecEstimator('family gaussian\ndata samples("f", na = -99)')
    assert estimator.fit(ITEMS).score(pd.concat([ITEMS, ITEMS[:1] * 0 - 99])) == estimator.score(ITEMS)
