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
    """Recompute the figures of a source: "dengue", "prison", "aids" or "vaccination"."""
    if name not in _SOURCES:
        raise unknown("source", name, _SOURCES)
    return _SOURCES[name](Pool(workers, progress=progress))
