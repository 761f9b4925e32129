"""`explain`: each step of the plan as mathematics, with its lines of the spec and its backend."""

from __future__ import annotations

import numpy as np

from posdsl.compiler.builtins.estimators import MAXIMUM_LIKELIHOOD, REFIT
from posdsl.compiler.families.base import CONTINUOUS
from posdsl.compiler.forms.general import Block, General
from posdsl.compiler.forms.packing import Array
from posdsl.compiler.forms.plan import Plan, Step
from posdsl.compiler.forms.spaces import CANONICAL, MEAN
from posdsl.compiler.likelihood.problem import JointStep
from posdsl.compiler.passes.routing import Backend, route, verdicts
from posdsl.fit.estimators import check_refittable
from posdsl.fit.fitting import Job, joint_step, settings_for
from posdsl.grammar.diagnostics import counted, listing
from posdsl.likelihood.maximising import backends_of, for_dual

_MOST_LINES = 12


def planned_steps(job: Job, plan: Plan) -> list[Step]:
    """Before step 1 is solved, step 2 starts from every entry that step 1 may move."""
    first = job.first_step(plan)
    if not plan.mean:
        return [first]
    return [first, Step(MEAN, plan.space, plan.mean, first.sample, 1.0 * ~plan.canonical.zeros)]


def _backends(job: Job, steps: list[Step], k: int) -> list[Backend]:
    settings = for_dual(steps[k], job.settings) if MAXIMUM_LIKELIHOOD in job.plan().estimators else job.settings
    return settings_for(settings, steps[k], steps[1 - k] if len(steps) == 2 else None).backends(steps[k])


def outline_of(job: Job) -> str:
    """The plan in a line."""
    plan = job.plan()
    steps = planned_steps(job, plan)
    names = [next(route(step, _backends(job, steps, k))).name for k, step in enumerate(steps)]
    routes = ", then ".join(f"{step.side} side by {name}" for step, name in zip(steps, names, strict=True))
    if third := _third_step(job, plan):
        routes += f", then maximum likelihood by {next(route(third, backends_of(third, job.settings))).name}"
    if REFIT in plan.estimators:
        routes += "; with a refit"
    return f"{job.outline.family}, {counted(plan.space.d, 'variable')}; {routes}"


def explain(job: Job) -> str:
    plan = job.plan()
    lines, steps = _heading(job, plan), planned_steps(job, plan)
    for k, step in enumerate(steps):
        lines += ["", f"Step {step.number}, on the {step.side} side", *_objective(step)]
        lines += _labelled("subject to", _constraints(step)) + _labelled("from", _sources(step))
        lines += _labelled("backend", _routing(step, _backends(job, steps, k)))
        if step.number == 1 and REFIT in plan.estimators:
            lines += _labelled("then", _refit(plan))
    if third := _third_step(job, plan):
        lines += ["", "Step 3, the maximum likelihood, unless step 2 moves nothing", *_objective(third)]
        lines += _labelled("subject to", ["the constraints of steps 1 and 2"])
        lines += _labelled("optimum", ["global: it is convex" if third.is_convex else "local: it need not be convex"])
        lines += _labelled("backend", _routing(third, list(backends_of(third, job.settings))))
    if "learned" in plan.reads:
        lines += ["", "learned is the graph that step 1 finds; here it stands for every pair that step 1 leaves free."]
    return "\n".join([*lines, *(f"\n{note}" for note in plan.notes)])


def _third_step(job: Job, plan: Plan) -> JointStep | None:
    return joint_step(job, plan) if plan.mean and MAXIMUM_LIKELIHOOD in plan.estimators else None


def _refit(plan: Plan) -> list[str]:
    check_refittable(plan, span := plan.estimators[REFIT])
    if not plan.canonical.penalised and not plan.submodel:
        return [f"{span.where} has no penalty to drop"]
    further = ["and with the constraints that it states"] if plan.submodel else []
    return [f"{span.where} fits again without the penalties, with the zeros and ties that they gave", *further]


def _labelled(label: str, lines: list[str]) -> list[str]:
    return [f"  {label * (not k):<12}{line}" for k, line in enumerate(lines)]


def _heading(job: Job, plan: Plan) -> list[str]:
    sample = job.dataset.sample
    size = f"n = {sample.n:,.10g}" if sample.n else "no data"
    lines = [f"Family {job.outline.family}: {counted(plan.space.d, 'variable')}, {size}"]
    if job.outline.family.has(CONTINUOUS):
        groups = f" of each group: {listing(sample.groups)}" * bool(sample.groups)
        is_given = bool(sample.n) and job.dataset.rows is None and job.outline.statistic.name == "covariance"
        lines.append(f"S is the {'given' if is_given else job.outline.statistic.name} matrix{groups}")
    lines += [f"param {name} = {value:g}" for name, value in plan.parameters.items()]
    for each in (selection for selection in plan.selections if selection.param not in job.params):
        grid = "a grid from the data" if each.grid is None else counted(len(each.grid), "value")
        lines.append(f"The plan runs for {grid} of {each.param}, and {each.span.where} chooses by {each.criterion}.")
    if search := plan.search:
        lines.append(f"The plan shows where {search.span.where} starts its search for the {search.target}.")
    return lines


def _where(step: Step, marks: Array) -> str:
    at = np.flatnonzero(marks)
    if (count := step.space.entry_count(at)) > 3:
        return f"for x = {step.space.entry(step.side, int(at[0]))} and {count - 1:,} more"
    return f"for x = {listing([step.space.entry(step.side, k) for k in at.tolist()])}"


def _objective(step: Step) -> list[str]:
    terms, penalties = step.terms, []
    paid = ((terms.lower != 0) | (terms.upper != 0)) & ~terms.zeros
    slopes = np.unique(terms.lower[paid] + 1j * terms.upper[paid])
    if len(slopes) > 4:
        penalties.append(f"max(L x, U x) {_where(step, paid)}, each with its own L and U")
    for pair in slopes if len(slopes) <= 4 else ():
        low, high = pair.real + 0.0, pair.imag + 0.0
        term = f"{high:g} |x|" if low == -high else f"{high:g} x" if low == high else f"max({low:g} x, {high:g} x)"
        penalties.append(f"{term} {_where(step, paid & (terms.lower == low) & (terms.upper == high))}")
    if terms.classes and len(fusion := terms.classes.fusion):
        weights = f"{fusion[0]:g}" if np.ptp(fusion) == 0 else f"({fusion.min():g} to {fusion.max():g})"
        penalties.append(f"{weights} |x - twin| for {counted(len(fusion), 'pair')} of twins")
    if terms.general:
        penalties += _general_penalties(terms.general)
    loss = step.family.objectives[step.side]
    if step.sample.groups:
        loss += ", averaged over the groups by size"
    if terms.hidden is not None:
        loss += f", at {step.space.symbols[step.side]} - L for the hidden part L"
    lines = _labelled("minimise", [loss, *(f"+ {penalty}" for penalty in penalties)])
    if terms.general and (count := len(terms.general.unknowns)):
        lines += _labelled("over", [f"the parameters and {counted(count, 'unknown')}"])
    return lines


def _constraints(step: Step) -> list[str]:
    space, terms = step.space, step.terms
    structural = np.zeros(space.size, dtype=bool)
    structural[space.structural_zeros()] = step.side == CANONICAL
    rules = _bounds(step, structural)
    if terms.classes and (sizes := np.bincount(terms.classes.labels)).max() > 1:
        count = int((sizes > 1).sum())
        classes = f"{count:,} colour class{'es' * (count > 1)}"
        mirrored = ", making a full symmetry" * (terms.mirror is not None)
        rules.append(f"{sizes[sizes > 1].sum():,} entries are tied in {classes}{mirrored}")
    rules += step.family.rules(step)
    if general := terms.general:
        rules += _general(general)
    return rules


def _general_penalties(general: General) -> list[str]:
    lines = []
    for block in general.blocks:
        if len(weights := general.cost[block.outputs][general.cost[block.outputs] != 0]):
            weight = f"{weights[0]:g}" if np.ptp(weights) == 0 else f"({weights.min():g} to {weights.max():g})"
            lines.append(f"{weight} {_uses(block, len(weights))}")
    if general.cost[general.in_unknowns].any():
        lines.append("a linear function of the unknowns")
    return _at_most(lines)


def _uses(block: Block, count: int) -> str:
    size = f" of {block.width:,} elements" if block.width > 1 else ""
    return f"{block.atom.explanation} for {counted(count, 'argument')} u{size}"


def _general(general: General) -> list[str]:
    equalities, kind = int(general.equal.sum()), "convex" if general.blocks else "linear"
    counts = ((equalities, "linear equalit"), (len(general.b) - equalities, f"{kind} inequalit"))
    rules = [f"{count:,} {noun}{'y' if count == 1 else 'ies'}" for count, noun in counts if count]
    is_read = np.isin(np.arange(len(general.cost)), general.columns())
    uses = [(block, int(is_read[block.outputs].sum())) for block in general.blocks]
    rules += _at_most([f"with {_uses(block, count)}" for block, count in uses if count])
    return rules


def _at_most(lines: list[str]) -> list[str]:
    return lines if len(lines) <= _MOST_LINES else [*lines[:_MOST_LINES], f"and {len(lines) - _MOST_LINES:,} more"]


def _bounds(step: Step, structural: Array) -> list[str]:
    floor, ceiling = step.terms.floor, step.terms.ceiling
    open_above, open_below = ceiling == np.inf, floor == -np.inf
    rules = {
        "x = 0": step.terms.zeros & ~structural,
        "x <= 0": (ceiling == 0) & open_below,
        "x >= 0": (floor == 0) & open_above,
    }
    rest = ~(open_above & open_below) & ~structural & ~np.logical_or.reduce(list(rules.values()))
    for _ in range(4):  # the first few intervals are written out
        if rest.any():
            low, high = floor[rest.argmax()], ceiling[rest.argmax()]
            marks = rules[_interval(low, high)] = rest & (floor == low) & (ceiling == high)
            rest = rest & ~marks
    rules["lower <= x <= upper"] = rest
    return [f"{rule} {_where(step, marks)}" for rule, marks in rules.items() if marks.any()]


def _interval(low: float, high: float) -> str:
    if low == high:
        return f"x = {low:.10g}"
    return f"x >= {low:.10g}" if high == np.inf else f"{low:.10g} <= " * bool(low > -np.inf) + f"x <= {high:.10g}"


def _sources(step: Step) -> list[str]:
    spans = sorted(step.terms.spans, key=lambda span: (span.source.included, span.source.name, span.line))
    return _at_most([f"{span.where}: {span.text}" for span in spans])


def _routing(step: Step, solvers: list[Backend]) -> list[str]:
    reasons, accepting = [], []
    for solver, refusal in verdicts(step, solvers):
        if not refusal:
            accepting.append(solver.name)
        elif not accepting:
            reasons.append(f"{solver.name} declines: {refusal}")
    if accepting[1:]:
        reasons.append(f"if it fails its certificate: {', then '.join(accepting[1:])}")
    return [accepting[0] if accepting else "none", *reasons]
