"""`explain`: each step of the plan as mathematics, with its lines of the spec and its backend."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.discrete.imsets import elementary
from posdsl.compiler.packing import Array
from posdsl.compiler.plan import Plan, Step
from posdsl.compiler.routing import Solver, route, verdicts
from posdsl.compiler.spaces import CANONICAL, MEAN, TableSpace
from posdsl.fitting import Job, settings_for
from posdsl.grammar.diagnostics import listing
from posdsl.views.summary import counted

_OBJECTIVES = {
    ("gaussian", CANONICAL): "-log det K + tr(SK)",
    ("gaussian", MEAN): "-log det Sigma + tr(K1 Sigma), where K1 is the estimate of step 1",
    ("directed", CANONICAL): "tr((I - Lambda) S (I - Lambda)'), the sum of the residual variances",
    ("ising", CANONICAL): "log Z(h, J) - h'mean(x) - sum_{i<j} J_ij mean(x_i x_j)",
    ("ising", MEAN): "KL(mu, Xi || the estimate of step 1)",
    ("table", CANONICAL): "-sum_x p_hat(x) log p(x)",
    ("table", MEAN): "KL(p || the estimate of step 1)",
}
_MOST_LINES = 12


def planned_steps(job: Job, plan: Plan) -> list[Step]:
    """Before step 1 is solved, step 2 starts from every entry that step 1 may move."""
    first = job.first_step(plan)
    if not plan.mean:
        return [first]
    return [first, Step(MEAN, plan.space, plan.mean, first.sample, 1.0 * ~plan.canonical.zeros)]


def _solvers(job: Job, steps: list[Step], k: int) -> list[Solver]:
    return settings_for(job.settings, steps[k], steps[1 - k] if len(steps) == 2 else None).solvers(steps[k])


def outline_of(job: Job) -> str:
    """The plan in a line."""
    plan = job.plan()
    steps = planned_steps(job, plan)
    names = [next(route(step, _solvers(job, steps, k))).name for k, step in enumerate(steps)]
    routes = ", then ".join(f"{step.side} side by {name}" for step, name in zip(steps, names, strict=True))
    return f"{job.outline.family}, {counted(plan.space.d, 'variable')}; {routes}"


def explain(job: Job) -> str:
    plan, sample = job.plan(), job.dataset.sample
    lines = [
        f"Family {job.outline.family}: {counted(plan.space.d, 'variable')}, "
        + (f"n = {sample.n:,.10g}" if sample.n else "no data")
    ]
    if job.outline.family == "gaussian":
        lines.append(
            f"S is the {job.outline.statistic.name} matrix"
            + f" of each group: {listing(sample.groups)}" * bool(sample.groups)
        )
    lines += [f"param {name} = {value:g}" for name, value in plan.parameters.items()]
    for selection in plan.selections:
        grid = "a grid from the data" if selection.grid is None else counted(len(selection.grid), "value")
        lines.append(
            f"Line {selection.span.line} runs the plan for {grid} of {selection.param}, and chooses by {selection.criterion}."
        )
    if plan.search:
        lines.append(
            f"Line {plan.search.span.line} searches for the {plan.search.target}; the plan shows where the search starts."
        )
    steps = planned_steps(job, plan)
    for k, step in enumerate(steps):
        lines += ["", f"Step {step.number}, on the {step.side} side", *_mathematics(step), *_sources(step)]
        lines += _routing(step, _solvers(job, steps, k))
    if "learned" in plan.reads:
        lines += ["", "learned is the graph that step 1 finds; here it stands for every pair that step 1 leaves free."]
    return "\n".join([*lines, *(f"\n{note}" for note in plan.notes)])


def _mathematics(step: Step) -> list[str]:
    space, terms, side = step.space, step.terms, step.side
    structural = np.zeros(space.size, dtype=bool)
    structural[space.structural_zeros()] = side == CANONICAL

    def where(marks: Array) -> str:
        at = np.flatnonzero(marks)
        shown = [space.entry(side, k) for k in at[: 3 if len(at) <= 3 else 1]]
        return f"for x = {listing(shown)}" + f" and {len(at) - 1:,} more" * (len(at) > 3)

    objective = _OBJECTIVES[space.kind, side] + ", averaged over the groups by size" * bool(step.sample.groups)
    lines, paid = [f"  minimise    {objective}"], ((terms.lower != 0) | (terms.upper != 0)) & ~terms.zeros
    slopes = np.unique(np.array([terms.lower[paid], terms.upper[paid]]).T @ [1, 1j])
    if len(slopes) > 4:
        lines.append(f"              + max(L x, U x) {where(paid)}, each with its own L and U")
    for pair in slopes if len(slopes) <= 4 else ():
        low, high = pair.real, pair.imag
        term = f"{high:g} |x|" if low == -high else f"{high:g} x" if low == high else f"max({low:g} x, {high:g} x)"
        lines.append(f"              + {term} {where(paid & (terms.lower == low) & (terms.upper == high))}")
    if terms.classes and len(fusion := terms.classes.fusion):
        weights = f"{fusion[0]:g}" if np.ptp(fusion) == 0 else f"({fusion.min():g} to {fusion.max():g})"
        lines.append(f"              + {weights} |x - twin| for {counted(len(fusion), 'pair')} of twins")
    if terms.general and terms.general.cost.any():
        lines.append("              + general convex penalties")
    rules = []
    open_above, open_below = terms.ceiling == np.inf, terms.floor == -np.inf
    signs = {
        "x = 0": terms.zeros & ~structural,
        "x <= 0": (terms.ceiling == 0) & open_below,
        "x >= 0": (terms.floor == 0) & open_above,
    }
    rest = ~(open_above & open_below) & ~structural & ~np.logical_or.reduce(list(signs.values()))
    rules += [
        f"{rule} {where(marks)}" for rule, marks in (signs | {"lower <= x <= upper": rest}).items() if marks.any()
    ]
    if space.kind == "directed":
        rules.append(f"Lambda is zero outside {counted(int((~structural).sum()), 'arc')}")
    if terms.classes and (sizes := np.bincount(terms.classes.labels)).max() > 1:
        mirrored = ", which make a full symmetry" * (terms.mirror is not None)
        rules.append(f"{sizes[sizes > 1].sum():,} entries are tied in {(sizes > 1).sum():,} colour classes{mirrored}")
    if terms.supermodular and isinstance(space, TableSpace):
        count = len(elementary(space, terms).signs) if space.cells <= 2**14 else 0
        rules.append(
            f"log p(x) + log p(x + e_i + e_j) >= log p(x + e_i) + log p(x + e_j){f': {count:,} elementary imsets' * bool(count)}"
        )
    if general := terms.general:
        rules.append(f"{counted(len(general.b), 'general row')} and {counted(len(general.cones), 'cone')}")
    return lines + [f"  {'subject to' * (not k):<12}{rule}" for k, rule in enumerate(rules)]


def _sources(step: Step) -> list[str]:
    spans = sorted(step.terms.spans, key=lambda span: (span.source.name, span.line))
    several = len({span.source for span in spans}) > 1
    shown = [
        f"{f'{span.source.name}:' if several else 'line '}{span.line}: {span.text}" for span in spans[:_MOST_LINES]
    ]
    shown += [f"and {len(spans) - _MOST_LINES:,} more"] * (len(spans) > _MOST_LINES)
    return [f"  {'from' * (not k):<12}{line}" for k, line in enumerate(shown)]


def _routing(step: Step, solvers: list[Solver]) -> list[str]:
    reasons, accepting = [], []
    for solver, refusal in verdicts(step, solvers):
        if not refusal:
            accepting.append(solver.name)
        elif not accepting:
            reasons.append(f"{solver.name} declines: {refusal}")
    if accepting[1:]:
        reasons.append(f"if it fails its certificate: {', then '.join(accepting[1:])}")
    return [f"  backend     {accepting[0] if accepting else 'none'}", *(" " * 14 + reason for reason in reasons)]
