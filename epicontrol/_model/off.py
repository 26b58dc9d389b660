"""Noticing a control whose `off` was left at its `min`, although that is its full effort."""

from collections.abc import Container

import casadi as ca
import numpy as np

from epicontrol._model.model import Model
from epicontrol._model.pointwise import Compiled, involves

_LEVELS = 9  # at which the price of a control is read


def misplaced_offs(model: Model, given: Container[int] = ()) -> list[str]:
    """A warning for each such control, except those at the places `given`.

    The sign is an integral of the controls alone, in the cost or under a budget, that is highest at the control's
    `min` and nil at its `max`, as (1 - u)^2 is.
    """
    places = [
        place
        for place, control in enumerate(model.equations.controls.values())
        if place not in given and control.off is control.min and 0 < model.upper[place] - model.lower[place] < np.inf
    ]
    efforts = np.flatnonzero(involves(model.integrands, model.u) & ~involves(model.integrands, model.x)).tolist()
    if not places or not efforts:
        return []
    weights = np.nan_to_num(model.outer_gradient(1.0))[:, efforts]
    is_price = np.append(np.ones(model.objectives.numel(), bool), ~model.overall.equal)
    price = model.compile(ca.DM(weights[is_price]) @ model.integrands[efforts, 0])
    found = [model.controls[place] for place in places if _is_free_at_max(model, price, place)]
    return [_message(model, found)] if found else []


def _is_free_at_max(model: Model, price: Compiled, place: int) -> bool:
    controls = np.tile(model.off, (_LEVELS, 1))
    controls[:, place] = np.linspace(model.lower[place], model.upper[place], _LEVELS)
    middle = np.array([model.schedule.horizon / 2])
    prices = price(middle, model.x0, controls, model.schedule.constants(middle))[0]
    prices = prices[:, np.ptp(prices, axis=0) > 0]
    # A reward for the control, such as a harvest, falls too, but below zero.
    return bool(prices.size and (np.diff(prices, axis=0) < 0).all() and (prices[-1] >= -1e-12 * prices[0]).all())


def _message(model: Model, names: list[str]) -> str:
    place = model.controls.index(names[0])
    others = f" (and likewise {len(names) - 1} more)" * (len(names) > 1)
    return (
        f"controls.{names[0]}{others}: with no control it is taken to be its min, {model.lower[place]:g}, but that is "
        f"where it costs most; if {model.upper[place]:g} means doing nothing, add off = {model.upper[place]:g}"
    )
