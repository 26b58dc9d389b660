"""First-order and total Sobol indices (Saltelli and others 2010)."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from epicontrol._errors import ProblemError
from epicontrol._model.pointwise import Array
from epicontrol._studies.sensitivity.prcc import LEVEL

_FEWEST_SAMPLES = 8  # a bootstrap of fewer has too few different resamples
_RESAMPLES = 999
_WIDE = 0.4  # an interval this wide hardly tells a leading parameter from a minor one


def base_samples(samples: int) -> int:
    """The next power of two, at which Sobol's points are balanced."""
    if samples < _FEWEST_SAMPLES:
        raise ProblemError(f"samples: {samples} are too few; Sobol indices need at least {_FEWEST_SAMPLES}")
    return 1 << (samples - 1).bit_length()


def design(parameters: int, samples: int, rng: np.random.Generator) -> Array:
    """Two independent blocks A and B, and then for each parameter A with that column from B."""
    a, b = np.hsplit(stats.qmc.Sobol(2 * parameters, bits=64, rng=rng).random(samples), 2)
    return np.vstack([a, b, *(np.where(is_own, b, a) for is_own in np.eye(parameters, dtype=bool))])


def table(names: Sequence[str], outcomes: Array, rng: np.random.Generator) -> pd.DataFrame:
    """The intervals are bootstrap percentiles. SciPy's own bootstrap takes no seed, and memory with samples squared."""
    # Scaled, since the square of a tiny outcome underflows, and SciPy reads no variance as indices of zero.
    blocks = (outcomes / np.abs(outcomes).max()).reshape(len(names) + 2, -1)
    count = blocks.shape[1]
    resampled = [_indices(blocks[:, rng.integers(count, size=count)]) for _ in range(_RESAMPLES)]
    low, high = np.quantile(resampled, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
    estimates = {"": _indices(blocks), "_low": low, "_high": high}
    columns = {kind + end: own[row] for row, kind in enumerate(("first", "total")) for end, own in estimates.items()}
    return pd.DataFrame(columns, list(names)) + 0.0


def _indices(blocks: Array) -> Array:
    """[first or total, parameter]. SciPy centres the outcomes, so that a large mean does no harm."""
    twice = np.stack([blocks, blocks], axis=1)  # SciPy fails on one outcome of one parameter
    found = stats.sobol_indices(func={"f_A": twice[0], "f_B": twice[1], "f_AB": twice[2:]}, n=blocks.shape[1])
    return np.reshape([found.first_order[0], found.total_order[0]], (2, -1))


def caveats(indices: pd.DataFrame) -> Iterator[str]:
    widths = np.maximum(indices["first_high"] - indices["first_low"], indices["total_high"] - indices["total_low"])
    if widths.max() > _WIDE:
        yield (
            f"the indices are rough: an interval of '{widths.idxmax()}' is {widths.max():.2g} wide; take more samples, "
            "or the logarithm of an outcome that a few samples dominate"
        )
