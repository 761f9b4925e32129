"""Answers in words, with declared levels, under `statistic polychoric`."""

import numpy as np
from random_specs import discretised
from spec_tools import correlated, model, refusal

RANKS = discretised(correlated("abc", 200), 3)
WORDS = RANKS.map(["never", "at times", "often"].__getitem__)
LEVELS = 'levels(all, [never, "at times", often])'


def test_words_give_the_estimate_of_their_ranks():
    worded = model(f"statistic polychoric; {LEVELS}").fit(WORDS)
    assert np.array_equal(worded.Sigma, model("statistic polychoric").fit(RANKS).Sigma)


def test_another_statistic_has_no_levels():
    assert "polychoric" in refusal(f"statistic correlation; {LEVELS}", RANKS).advice
