"""Cost-effectiveness ratios, and which strategies are dominated."""

import numpy as np
import pandas as pd

from epicontrol._model.pointwise import Array

_TIE = 10  # times the tolerance: strategies that are closer than this differ only by the solver's error


def ranked(table: pd.DataFrame, resolution: float, solved: int | None = None) -> pd.DataFrame:
    """Add ACER, ICER and dominance to rows with `cost` and `averted`, of which the first is the baseline.

    Only the first `solved` rows set the size of a tie, or one extravagant policy would make ties of all the others.
    A row whose `status` is "infeasible" takes no part in the frontier.
    """
    extra, averted = (table["cost"] - table["cost"].iloc[0]).to_numpy(), table["averted"].to_numpy()
    # Differences within the solver's tolerance are ties, which go to the strategy with fewer controls.
    slack = [_TIE * resolution * np.nanmax(np.abs(values[:solved])) for values in (extra, averted)]
    is_barred = np.isfinite(extra) & np.asarray(table.get("status", "") == "infeasible")
    dominance = _dominance(np.where(is_barred, np.nan, extra), averted, *slack)
    dominance[is_barred] = "infeasible"
    frontier = sorted(np.flatnonzero((dominance == "") & np.isfinite(extra)), key=averted.__getitem__)
    icer = np.full(len(table), np.nan)
    icer[frontier[1:]] = np.diff(extra[frontier]) / np.diff(averted[frontier])
    acer = np.divide(extra, averted, out=np.full(len(table), np.nan), where=averted > slack[1])
    table = table.assign(ACER=acer, ICER=icer, dominance=dominance)
    last = [name for name in ("status", "reason") if name in table]
    return table[[*table.columns.drop(last), *last]].sort_values("cost", kind="stable", ignore_index=True)


def _dominance(cost: Array, effect: Array, cost_slack: float, effect_slack: float) -> Array:
    verdict = np.full(len(cost), "", object)
    for row in reversed(range(len(cost))):
        rivals = (np.arange(len(cost)) != row) & (verdict == "")
        if (rivals & (cost <= cost[row] + cost_slack) & (effect >= effect[row] - effect_slack)).any():
            verdict[row] = "dominated"
    hull: list[int] = []
    for row in sorted(np.flatnonzero((verdict == "") & np.isfinite(cost)).tolist(), key=effect.__getitem__):
        # A step that buys effect at a worse rate than the next one is beaten by a mix of its neighbours.
        while len(hull) > 1 and np.diff(np.diff(cost[[*hull[-2:], row]]) / np.diff(effect[[*hull[-2:], row]]))[0] < 0:
            verdict[hull.pop()] = "extendedly dominated"
        hull.append(row)
    return verdict
