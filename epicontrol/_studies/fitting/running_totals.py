"""Cumulative counts: recognising them, their differences, and the corrections that make them fall."""

import bisect
import re

import numpy as np
import pandas as pd

from epicontrol._model.pointwise import Array

_TOTAL_TITLE = re.compile(r"cum|kum|total|confirmed|summe|gesamt", re.I)
_NEW_TITLE = re.compile(r"new|neu|daily|weekly|incid", re.I)
# Noisy counts seldom rise this many times without a fall. With a title that says so, fewer rises will do.
_FEWEST_RISES, _FEWEST_NAMED_RISES = 6, 3
# Corrections are rare and small: at most this share of the steps that move, and of the whole rise.
_FALLING_STEPS, _FALLING_SIZE = 0.15, 0.1
# A rise has levelled off if its last step is below this share of its largest.
_LEVELLED = 0.5


def looks_cumulative(values: pd.Series, may_rise: bool) -> bool:
    """Whether a column rises as a running total does. One that `may_rise` anyway, as prevalence, must say so too."""
    title, steps = str(values.name), np.diff(values.dropna())
    is_named, rises, falls = bool(_TOTAL_TITLE.search(title)), steps[steps > 0], -steps[steps < 0]
    if len(rises) < (_FEWEST_NAMED_RISES if is_named else _FEWEST_RISES) or (_NEW_TITLE.search(title) and not is_named):
        return False
    if len(falls) > _FALLING_STEPS * (len(rises) + len(falls)) or falls.sum() > _FALLING_SIZE * rises.sum():
        return False
    # New cases also rise and then fall a little, when the data end just after their peak.
    is_corrected = not falls.size or values.dropna().iloc[-1] == values.max() and rises[-1] < _LEVELLED * rises.max()
    return is_named or (is_corrected and not may_rise)


def differences(totals: pd.Series) -> tuple[pd.Series, Array]:
    """What each row adds, and the rows without a total, whose interval therefore belongs to the next row's."""
    filled = totals.ffill(limit_area="inside")
    return filled.diff(), (filled.notna() & totals.isna()).to_numpy()


def superseded(counts: Array) -> Array:
    """The fewest rows to join with the next, so that no count is negative. Of two totals, the later is trusted."""
    joins = np.zeros(len(counts), bool)
    for run in np.ma.clump_unmasked(np.ma.masked_invalid(counts)):
        kept = _longest_rise(np.append(0, np.cumsum(counts[run])).tolist())
        joins[run] = ~np.isin(np.arange(1, len(counts[run]) + 1), kept)
    return joins


def _longest_rise(totals: list[float]) -> list[int]:
    """The places of a longest subsequence that never falls, by patience sorting."""
    tails: list[int] = []
    before = []
    for place, total in enumerate(totals):
        pile = bisect.bisect_right(tails, total, key=totals.__getitem__)
        before.append(tails[pile - 1] if pile else -1)
        tails[pile : pile + 1] = [place]
    kept = [tails[-1]]
    while before[kept[-1]] >= 0:
        kept.append(before[kept[-1]])
    return kept
