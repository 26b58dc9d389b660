"""`optimality_system`: the conditions that a paper derives by hand."""

import warnings
from functools import cached_property
from itertools import compress

import sympy as sp

from epicontrol._errors import EpicontrolWarning, located
from epicontrol._model.model import Model
from epicontrol._problem.groups import element_name
from epicontrol._problem.problem import Problem, data_of, equations_of, origin_of
from epicontrol._problem.schema import Schema, validated
from epicontrol._symbolic.elements import Elements
from epicontrol._symbolic.indexed import name_of, text_of
from epicontrol._symbolic.pontryagin import entries
from epicontrol._symbolic.pontryagin.conditions import Conditions
from epicontrol._symbolic.pontryagin.laws import Law, Shape, law_of
from epicontrol._symbolic.pontryagin.refusals import require_continuous, require_derivable
from epicontrol._symbolic.pontryagin.section import section
from epicontrol._symbolic.pontryagin.signs import Signs
from epicontrol._symbolic.pontryagin.statement import Statement
from epicontrol._symbolic.printing.passage import Passage


class OptimalitySystem:
    """The conditions of Pontryagin's principle, which `optimality_system` returns. It is not built by users.

    Expressions are SymPy's. Their plain symbols are named as in the problem, ``Symbol("S[0-19]")`` for an element,
    with all definitions and flows written out. They may hold the undefined functions ``integral``, ``final``, ``at``
    and ``peak``, and ``mean`` over a period of a held control. Printing it gives the section as plain text.

    Attributes
    ----------
    problem : Problem
        The problem.
    hamiltonian : sympy.Expr
        The running cost, plus the costates times the dynamics, plus the terms of the constraints. The optimal
        controls make it least, or under ``maximize`` greatest.
    costates : dict
        The symbol for each state, such as ``lambda_S``. It stands for the column of `Solution.costates`.
    adjoints : dict
        The time derivative of each state's costate.
    transversality : dict
        Each state's costate at the end, in terms of the values there.
    controls : dict
        The optimal law, clipped to the bounds. It may hold other controls, and the control itself if there is no
        closed form. For a control that enters linearly it is NaN where the switching function is zero.
    switching : dict
        The slope of the Hamiltonian in each control that enters linearly.
    multipliers : dict
        The symbol for each constraint. That of an inequality is not negative, and is zero where it is slack.
    jumps : dict
        For each time at which a value is read, as in ``I(30)``: by state, its costate just before less that just after.
    free_end : sympy.Expr or None
        With a free horizon, what is zero at the end unless that lies on a bound.

    Examples
    --------
    >>> import epicontrol as ec
    >>> ec.optimality_system(ec.load("lockdown_budget")).switching["u"]
    I*S*beta*(-lambda_I + lambda_S) + nu_budget
    """

    def __init__(self, problem: Problem, conditions: Conditions, laws: list[Law], elements: Elements) -> None:
        self.problem = problem
        self._conditions, self._laws, self._elements = conditions, laws, elements

    @cached_property
    def hamiltonian(self) -> sp.Expr:
        """The running cost, plus the costates times the dynamics, plus the terms of the constraints."""
        return self._elements.plain(self._conditions.hamiltonian, {})

    @cached_property
    def costates(self) -> dict[str, sp.Symbol]:
        """The symbol for each state."""
        return self._elements.by_name(self._conditions.costates)

    @cached_property
    def adjoints(self) -> dict[str, sp.Expr]:
        """The time derivative of each state's costate."""
        return self._elements.by_name(self._conditions.adjoints)

    @cached_property
    def transversality(self) -> dict[str, sp.Expr]:
        """Each state's costate at the end."""
        return self._elements.by_name(self._conditions.transversality)

    @cached_property
    def controls(self) -> dict[str, sp.Expr]:
        """The optimal law of each control that has one."""
        return self._elements.by_name({law.control: own for law in self._laws if (own := law.value()) is not None})

    @cached_property
    def switching(self) -> dict[str, sp.Expr]:
        """The slope of the Hamiltonian in each control that enters linearly."""
        return self._elements.by_name({law.control: law.slope for law in self._laws if law.shape is Shape.LINEAR})

    @cached_property
    def multipliers(self) -> dict[str, sp.Symbol]:
        """The symbol for each constraint."""
        return {
            element_name(own.name, tuple(map(text_of, labels.values()))) + own.side: self._elements.plain(
                symbol, labels
            )
            for own, symbol in self._conditions.multipliers.items()
            for labels in self._elements.labellings(own.indices)
        }

    @cached_property
    def jumps(self) -> dict[sp.Expr, dict[str, sp.Expr]]:
        """For each time at which a value is read, how far the costates fall there."""
        return {time: self._elements.by_name(own) for time, own in self._conditions.jumps.items()}

    @cached_property
    def free_end(self) -> sp.Expr | None:
        """With a free horizon, what is zero at the end."""
        added = self._conditions.free_end
        return None if added is None else self.hamiltonian + self._elements.plain(added, {})

    def latex(self) -> str:
        """A section to paste into a paper. It needs the package ``amsmath``.

        Returns
        -------
        str
            The problem, the Hamiltonian, the adjoint equations and the control laws. Groups keep their indices.
        """
        return passage_of(self).latex()

    def __repr__(self) -> str:
        return passage_of(self).text()

    def _repr_markdown_(self) -> str:
        return passage_of(self).markdown()


def passage_of(system: OptimalitySystem) -> Passage:
    return section(system._conditions, system._laws)  # noqa: SLF001


def optimality_system(problem: Problem) -> OptimalitySystem:
    """Derive the Hamiltonian, the adjoint equations, the end conditions and the control laws.

    Parameters
    ----------
    problem : Problem
        The model, from `load` or `Problem`, with controls and an objective.

    Returns
    -------
    OptimalitySystem
        The expressions, and a section in LaTeX.

    Raises
    ------
    ProblemError
        For decisions, events, delays, ``levels``, ``rise``, ``fall``, ``change()``, a control's value at one time, a
        worst case of several totals, or a rate that jumps at a threshold in the states.

    Warns
    -----
    EpicontrolWarning
        If a control has no law in closed form, and so is missing from ``controls``.

    Examples
    --------
    >>> import epicontrol as ec
    >>> system = ec.optimality_system(ec.load("prison_screening"))
    >>> system.adjoints["Q"]
    alpha*lambda_Q + d*lambda_Q
    >>> system.controls["tau"]
    Min(1, Max(0, I*N0**2*(lambda_I - lambda_Q)/(2*gamma_T*(I + S)**2)))
    """
    system = derived_system(problem)
    for name in (name_of(law.control) for law in system._laws if law.shape in (Shape.SMOOTH, Shape.CORNERED)):  # noqa: SLF001
        message = f"the optimal '{name}' has no law in closed form; its conditions are stated instead"
        warnings.warn(message, EpicontrolWarning, stacklevel=2)
    return system


def derived_system(problem: Problem) -> OptimalitySystem:
    equations = equations_of(problem)
    with located(origin_of(problem)):
        require_derivable(equations)
        model = Model(equations)
        statement = _statement(problem, list(compress(model.states, model.compartments & ~model.positive)))
        elements = Elements(equations.groups, statement.definitions)
        signs = Signs(model, elements)
        require_continuous(equations, signs)
        conditions = Conditions(statement)
        laws = [law_of(control, conditions, signs) for control in statement.controls]
    return OptimalitySystem(problem, conditions, laws, elements)


def _statement(problem: Problem, drained: list[str]) -> Statement:
    equations = equations_of(problem)
    if equations.groups and (indexed := entries.with_indices(validated(Schema, data_of(problem)), equations)):
        statement = Statement(indexed, equations, drained)
        if not statement.mixes_groups:
            return statement
    return Statement(entries.one_by_one(equations), equations, drained)
