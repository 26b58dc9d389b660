"""What a run comes to, in a few plain sentences."""

import numpy as np

from epicontrol._control.solution import Solution
from epicontrol._problem.groups import add, base_name
from epicontrol._problem.parser import Node, names_in
from epicontrol._problem.problem import Problem, equations_of
from epicontrol._problem.rewriting import sources_of
from epicontrol._report.populations import Population, populations_of
from epicontrol._report.timing import policy_sentence, summit
from epicontrol._report.words import amount, called, listed, moment
from epicontrol._simulation.trajectory import Trajectory, run_of, times_of, value_of
from epicontrol._simulation.violations import own_sizes, violations
from epicontrol._studies.samples import MET

_SAME = 1e-5  # relative; the verified accuracy cannot tell closer figures apart
_MOST_NAMED = 3


def finding(run: Trajectory, baseline: Trajectory | None) -> list[str]:
    """`baseline` is the run with no control, if `run` is optimal and there is one."""
    if not isinstance(run, Solution):
        return [sentence for sentence in (_course(run),) if sentence]
    sentences = (_averted(run, baseline) if baseline else "", _cost(run, baseline), policy_sentence(run))
    return [sentence for sentence in sentences if sentence]


def counted_as_cases(problem: Problem) -> str:
    """What the finding means by new cases, if it counts any."""
    infections = [part for each in _counted(populations_of(problem)) for part in each.infections]
    routes = dict.fromkeys(
        f"from {base_name(str(part.source))} to {base_name(str(part.target))}" for part in infections
    )
    return f"New cases are the moves {listed(list(routes))}; no births or imports are among them." if routes else ""


def _course(run: Trajectory) -> str:
    populations = populations_of(run.problem)
    if not populations:
        return ""
    name = _most_infected(run, populations)
    height, time = _peak(run, name)
    clauses = [f"there are {amount(cases)} {noun}" for noun, cases in _cases(run, populations).items()]
    clauses.append(f"{called(equations_of(run.problem), name)} peaks {moment(time, run.problem)}, at {amount(height)}")
    return f"Over this run {listed(clauses)}."


def _averted(run: Solution, baseline: Trajectory) -> str:
    populations = populations_of(run.problem)
    if not populations:
        return ""
    name, without = _most_infected(baseline, populations), _cases(baseline, populations)
    clauses = [_change_in_cases(noun, cases, without[noun]) for noun, cases in _cases(run, populations).items()]
    subject, after, before = called(equations_of(run.problem), name), _peak(run, name)[0], _peak(baseline, name)[0]
    if np.isclose(after, before, _SAME, 0):
        clauses.append(f"leaves the peak of {subject} at {amount(after)}")
    else:
        verb = "lowers" if after < before else "raises"
        clauses.append(f"{verb} the peak of {subject} from {amount(before)} to {amount(after)}")
    return f"Over the run, and against no control, the optimal policy {listed(clauses)}."


def _change_in_cases(noun: str, after: float, before: float) -> str:
    if np.isclose(after, before, _SAME, 0):
        return f"leaves the {amount(before)} {noun} as they are"
    share = f" ({_percent(abs(after - before) / before)})" if before > 0 else ""
    verb = "averts {} of" if after < before else "adds {} to"
    return f"{verb.format(amount(abs(after - before)))} {amount(before)} {noun}{share}"


def _percent(share: float) -> str:
    """Never 100% unless it is."""
    if share >= 1:
        return f"{share:,.0%}"
    return "over 99.9%" if share > 0.999 else f"{100 * share:.{3 if share > 0.99 else 2}g}%"


def _counted(populations: list[Population]) -> list[Population]:
    """Empty if there are too many to name in one sentence."""
    return populations if len(populations) <= _MOST_NAMED else []


def _cases(run: Trajectory, populations: list[Population]) -> dict[str, float]:
    """The total of each population's new infections, by what to call it."""
    equations, found = equations_of(run.problem), {}
    for infected, infections in _counted(populations):
        among = f" in the population of {called(equations, base_name(infected[0]))}" * (len(populations) > 1)
        if infections:
            found[f"new cases{among}"] = value_of(run, Node("integral", (add([each.flux for each in infections]),)))
    return found


def _most_infected(run: Trajectory, populations: list[Population]) -> str:
    """Of the infected states that the cost or a constraint names, if any, the one that rises highest."""
    equations, infected = equations_of(run.problem), [name for each in populations for name in each.infected]
    trees = [*equations.terms.values(), *(each.quantity for each in equations.constraints.values())]
    named = sources_of((name for tree in trees for name in names_in(tree)), equations.definitions)
    heights = run.states[[name for name in infected if name in named] or infected].max()
    return base_name(heights.index[(heights >= (1 - _SAME) * heights.max()).argmax()])


def _peak(run: Trajectory, name: str) -> tuple[float, float]:
    """The height and the time, of the total over any groups."""
    states = [state for state in equations_of(run.problem).states if base_name(state) == name]
    return summit(lambda times: run.at(times)[states].to_numpy().sum(axis=1), times_of(run))


def _cost(run: Solution, baseline: Trajectory | None) -> str:
    noun = "objective" if equations_of(run.problem).maximize else "cost"
    start = f"The optimal {noun} is {amount(run.cost)}"
    if baseline is None:
        return f"{start}; with no control there is no run to set beside it."
    gap = run.cost - baseline.cost
    if np.isclose(run.cost, baseline.cost, _SAME, 0):
        comparison = "the same as with no control"
    elif run.cost > 0 and baseline.cost > 0 and gap < baseline.cost:
        side = "below" if gap < 0 else "above"
        comparison = f"{_percent(abs(gap) / baseline.cost)} {side} the {amount(baseline.cost)} of no control"
    else:
        comparison = f"against {amount(baseline.cost)} with no control"
    return f"{start}, {comparison}{_broken(baseline)}."


def _broken(baseline: Trajectory) -> str:
    run = run_of(baseline)
    names = list(dict.fromkeys(base_name(each.name) for each in violations(run, own_sizes(run)) if each.excess > MET))
    quoted = listed([f"‘{name}’" for name in names[:_MOST_NAMED]] + ["others"] * (len(names) > _MOST_NAMED))
    return f", which breaks the constraint{'s' * (len(names) > 1)} {quoted}" if names else ""
