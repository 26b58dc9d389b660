"""The rows of a fit, each with the interval that its counts cover."""

from collections.abc import Sequence

import numpy as np

from epicontrol._errors import ProblemError, located
from epicontrol._model.pointwise import Array
from epicontrol._studies.fitting.running_totals import differences, superseded
from epicontrol._tables.timeline import Timeline


class Reports:
    """Rows of a timeline, with running totals turned into counts. What is left out is noted in the timeline."""

    def __init__(self, found: Timeline, counted: list[str], totals: Sequence[str], at_end: bool) -> None:
        self.found, self.counted, self.totals = found, counted, totals
        self.values, self.lines, self.ticks = found.values.copy(), np.array(found.lines), np.array(found.clock.ticks)
        self.missing = self.values.isna().to_numpy().sum(axis=1)
        if found.clock.is_periodic and at_end:
            self.ends, self.starts = np.array(list(map(found.clock.end, self.ticks))), self.ticks.copy()
        else:
            # The first interval is as long as the second.
            first = 2 * self.ticks[0] - self.ticks[1] if len(self.ticks) > 1 else -np.inf
            self.ends, self.starts = self.ticks, np.append(first, self.ticks[:-1])
        if totals:
            self._take_differences()

    def _take_differences(self) -> None:
        # A difference reaches back to the row before, also over a week that has no row, unlike a week's own count.
        gaps = np.append(False, self.starts[1:] != self.ends[:-1])
        self.values.loc[gaps, [name for name in self.counted if name not in self.totals]] = np.nan
        self.starts[1:] = self.ends[:-1]
        joins = np.zeros(len(self.ends), bool)
        for name in self.totals:
            self.values[name], unreported = differences(self.values[name])
            joins |= unreported
            self.found.notes.append(f"The differences of '{name}' are fitted; its first total only begins them.")
        self._join(joins)

    def _keep(self, rows: Array) -> None:
        self.values = self.values[rows].reset_index(drop=True)
        self.starts, self.ends, self.ticks = self.starts[rows], self.ends[rows], self.ticks[rows]
        self.lines, self.missing = self.lines[rows], self.missing[rows]

    def _join(self, joins: Array) -> None:
        """Add the counts of these rows to the next row's, whose interval then begins where theirs did."""
        counts = self.values[self.counted].to_numpy(copy=True)
        for row in np.flatnonzero(joins[:-1]):
            counts[row + 1] += counts[row] if self.ends[row] == self.starts[row + 1] else np.nan
            self.starts[row + 1] = self.starts[row]
            self.missing[row + 1] += self.missing[row]
        self.values[self.counted] = counts
        self._keep(~joins)

    def begin_at(self, origin: float, unit: float) -> None:
        """Turn ticks into the model's time, and leave out what happened before it begins."""
        found, is_first = self.found, np.arange(len(self.ends)) == 0
        self.starts, self.ends = (self.starts - origin) / unit, (self.ends - origin) / unit
        if self.ends[-1] <= 0 or (self.ends[0] < 0 and found.clock.kind == "number"):
            raise found.table.error(
                f"the data run from t = {self.ends[0]:g} to {self.ends[-1]:g}, but must follow `start`"
            )
        # Only the first row, before which nothing is known, may have its interval cut short.
        early = (self.ends == 0) | ((self.starts < 0) & ~is_first & (self.ends > 0))
        found.leave_out("rows before `start`", (self.ends < 0).sum())
        found.leave_out("counts from before t = 0", self.values.loc[early, self.counted].count().sum())
        self.values.loc[early, self.counted] = np.nan
        self.starts = np.maximum(self.starts, 0)
        self._keep(self.ends >= 0)
        found.leave_out("missing values", self.missing.sum())

    def correct(self, corrections: str | None, allows_negative: bool) -> None:
        """Deal with negative counts, which correct earlier reports."""
        for name in list(self.values):
            negative = (self.values[name] < 0).to_numpy()
            treatment = corrections or ("merge" if name in self.totals else None)
            if not negative.any() or (allows_negative and not (treatment and name in self.counted)):
                continue
            line, count = self.lines[negative][0], self.values[name][negative].iloc[0]
            if treatment == "merge" and name in self.counted:
                self._merge(name)
            elif treatment != "skip":
                with located(self.found.table.place(line, name)):
                    raise ProblemError(
                        f"{count:g} is a negative count; set the option `corrections` to 'skip' to leave such counts "
                        "out" + ", or to 'merge' to set them against their neighbours" * (name in self.counted)
                    )
            # Merging cannot make up for a negative count at the very beginning.
            self.found.leave_out("negative counts", (self.values[name] < 0).sum())
            self.values[name] = self.values[name].mask(self.values[name] < 0)
            if not corrections:
                self.found.warnings.append(
                    f"{self.found.table.line(line)}: the total '{name}' falls by {-count:g}; such corrections "
                    f"({negative.sum()} in all) were merged with their neighbours. See the option `corrections`"
                )

    def _merge(self, name: str) -> None:
        joins = superseded(self.values[name].to_numpy())
        self.found.leave_out("rows merged with the next for a correction", joins.sum())
        self._join(joins)
