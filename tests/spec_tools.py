"""Small seeded data, and ways to look at the plan of a spec."""

import numpy as np
import pandas as pd
import pytest

import posdsl


def correlated(names="abcd", n=80, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, len(names))) + rng.normal(size=(n, 1)), columns=list(names))


def model(lines, family="gaussian"):
    """The family is line 1, and ; separates the further lines."""
    return posdsl.Model(f"family {family}\n" + lines.replace("; ", "\n"))


def plan(lines, data=None, family="gaussian"):
    return model(lines, family)._job(correlated() if data is None else data, None, None, None).plan()


def meaning(lines, data=None, family="gaussian"):
    """What the fast backends are told: each coordinate's slopes and bounds, and which are tied or fused."""
    lowered, steps = plan(lines, data, family), []
    for terms in filter(None, [lowered.canonical, lowered.mean]):
        assert terms.general is None
        classes = terms.merged
        box = np.round([part[classes.labels] for part in classes.box], 12).tolist()
        fused = classes.first[classes.fused].tolist(), np.round(classes.fusion, 12).tolist()
        steps.append((box, classes.first[classes.labels].tolist(), fused))
    return steps


def zeros(lines, data=None, family="gaussian"):
    """The entries that step 1 holds at zero, each as its names run together."""
    lowered = plan(lines, data, family)
    return {" ".join(lowered.space.members(k)) for k in np.flatnonzero(lowered.canonical.zeros)}


def refusal(lines, data=None, family="gaussian"):
    with pytest.raises(posdsl.PosdslError) as caught:
        model(lines, family).check(correlated() if data is None else data)
    return caught.value
