"""The flow diagram of a problem."""

from typing import TYPE_CHECKING

from epicontrol._errors import located
from epicontrol._problem.problem import Problem, data_of, equations_of, origin_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def diagram(problem: Problem) -> "Figure":
    """Draw the compartments and the flows between them.

    Each arrow carries its total flow, so a `rate` appears times the state that it leaves. Infected states are tinted,
    and arrows that depend on a control or a decision are thick and blue. A grouped state is one box, and populations
    that no flow joins have a band each. Long formulas and events are listed below the drawing.

    In `derivatives`, terms that leave one state and enter another become an arrow between the two, and every other
    term an inflow or an outflow.

    Parameters
    ----------
    problem : Problem
        The model. Its `labels` name the boxes and arrows.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which is not shown. Its size follows from its text, so scale the saved file, not the figure.

    Raises
    ------
    ProblemError
        If there are more than 40 boxes or 200 flows.

    Examples
    --------
    >>> import epicontrol as ec
    >>> figure = ec.diagram(ec.load("sir"))
    >>> "$S$" in [text.get_text() for text in figure.axes[0].texts]
    True
    """
    from epicontrol._diagram.captions import chart_of
    from epicontrol._diagram.drawing import draw
    from epicontrol._diagram.layout import bands_of

    with located(origin_of(problem)):
        chart = chart_of(equations_of(problem), data_of(problem))
    return draw(chart, *bands_of(chart))
