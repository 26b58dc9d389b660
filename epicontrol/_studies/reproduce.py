"""`reproduce`: a source's published figures beside computed ones."""

from epicontrol._errors import unknown
from epicontrol._studies.jobs import Pool
from epicontrol._studies.papers.dengue import reproduce_dengue
from epicontrol._studies.papers.equilibrium_papers import reproduce_aids, reproduce_prison, reproduce_vaccination
from epicontrol._studies.papers.reproduction import Reproduction

_SOURCES = {
    "dengue": reproduce_dengue,
    "prison": reproduce_prison,
    "aids": reproduce_aids,
    "vaccination": reproduce_vaccination,
}


def reproduce(name: str, *, workers: int | None = None, progress: bool = False) -> Reproduction:
    """Recompute the figures of a published source, and set them beside the printed ones.

    Parameters
    ----------
    name : {"dengue", "prison", "aids", "vaccination"}
        The source. Only "dengue" needs solves.
    workers : int, optional
        The number of processes. By default all cores are used once the work left would take over 3 s.
    progress : bool, default False
        Whether to show a progress bar on standard error.

    Returns
    -------
    Reproduction
        Tables, notes on the differences, and figures.

    Raises
    ------
    ProblemError
        If the source is unknown, or `workers` is invalid.
    SolveError
        If a solve reaches no verified optimum.

    Examples
    --------
    >>> import epicontrol as ec
    >>> list(ec.reproduce("aids").table)
    ['quantity', 'published', 'computed', 'remark']
    """
    if name not in _SOURCES:
        raise unknown("source", name, _SOURCES)
    return _SOURCES[name](Pool(workers, progress=progress))
