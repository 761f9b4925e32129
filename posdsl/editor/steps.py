"""The step and the backend that each line of a spec leads to."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

from posdsl.compiler.passes.routing import route
from posdsl.editor.draft import Block, Draft, walk
from posdsl.fit.explanation import planned_steps
from posdsl.fit.fitting import Job
from posdsl.grammar import syntax
from posdsl.grammar.diagnostics import PosdslError, Span

_MOST_REPLANS = 20  # each costs a compilation


def step_labels(draft: Draft, job: Job) -> dict[Span, str]:
    """For each statement with terms in the plan, each loop or call that reaches one, and each include of those."""
    steps = planned_steps(job, job.plan())
    labels = {
        step.number: f"step {step.number}: {next(route(step, job.settings.backends(step))).name}" for step in steps
    }
    statements = job.outline.program.statements
    callees: dict[syntax.Node, syntax.Node] = {
        statement: found.statement
        for statement, _, names in walk(statements)
        if isinstance(statement, syntax.Requirement)
        and (found := names.get(syntax.as_call(statement.value)[0]))
        and isinstance(found.statement, syntax.Definition)
    }
    numbers = _numbers(job, callees)
    # A definition may serve either step, so a call that seems to reach both is compiled without the others.
    doubtful = [each for each in statements if each in callees and len(numbers[each.span]) > 1]
    for call in doubtful[:_MOST_REPLANS] if len(doubtful) > 1 else ():
        others = tuple(each for each in statements if each is call or each not in doubtful)
        outline = replace(job.outline, program=replace(job.outline.program, statements=others))
        try:
            numbers[call.span] = _numbers(replace(job, outline=outline, plans={}), callees)[call.span]
        except PosdslError:  # it needs one of the others
            continue
    for statement in statements:
        for line in draft.route_to(statement.span)[:-1] if not isinstance(statement, syntax.Definition) else ():
            numbers[line] |= numbers[statement.span]
    return {
        span: ", ".join(labels[number] for number in sorted(found))
        for span, found in numbers.items()
        if found and found <= labels.keys()
    }


def _numbers(job: Job, callees: Mapping[syntax.Node, syntax.Node]) -> dict[Span, set[int]]:
    numbers: dict[Span, set[int]] = defaultdict(set)
    for step in planned_steps(job, job.plan()):
        for span in step.terms.spans:
            numbers[span].add(step.number)
    for statement in _inside_out(job.outline.program.statements):
        if isinstance(statement, Block):
            running = (each for each in statement.body if not isinstance(each, syntax.Definition))
            numbers[statement.span] = set().union(*(numbers[each.span] for each in running))
        elif statement in callees:
            numbers[statement.span] = set(numbers[callees[statement].span])
    return numbers


def _inside_out(statements: tuple[syntax.Node, ...]) -> Iterator[syntax.Node]:
    for statement in statements:
        if isinstance(statement, Block):
            yield from _inside_out(statement.body)
        yield statement
