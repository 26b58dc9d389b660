"""The JSON record that goes with every saved result."""

import json
import math
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

from epicontrol import _limits as limits
from epicontrol._errors import ProblemError
from epicontrol._text import decode, read_bytes
from epicontrol._version import __version__

FORMAT = 1
MOST_BYTES = 10 * limits.TABLE_BYTES  # of a file that epicontrol wrote itself


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("casadi", "numpy", "scipy", "pandas")}
    return {"epicontrol": __version__, "python": platform.python_version(), **libraries}


def to_json(document: Any) -> str:
    """Strict JSON: NaN and infinity, which it cannot hold, become null."""
    return json.dumps(_jsonable(document), indent=1, allow_nan=False)


def _jsonable(value: Any) -> Any:
    if hasattr(value, "columns"):
        value = (value.reset_index() if any(value.index.names) else value).to_dict("records")
    if hasattr(value, "items"):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write(path: Path, content: dict[str, Any]) -> None:
    path.write_text(to_json({"format": FORMAT, "versions": versions(), **content}) + "\n", encoding="utf-8")


def read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(decode(read_bytes(path, MOST_BYTES)))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ProblemError(f"not valid JSON: {error}") from None
    version = content.get("format") if isinstance(content, dict) else None
    if version != FORMAT:
        raise ProblemError(f"this release reads results of format {FORMAT}, not {version!r}")
    return dict(content)
