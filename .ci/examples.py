"""Run the notebooks, and every example in the README and the docs, each in a scratch folder.

The blocks of a page run in order: `python` blocks in one namespace, lines of `sh` blocks that call epicontrol,
and blocks that begin with a comment naming a file are written to that file.
"""

import contextlib
import io
import re
import shlex
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
import nbclient
import nbformat

ROOT = Path(__file__).resolve().parent.parent


def run_page(path: Path) -> int:
    namespace: dict[str, object] = {}
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", path.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    for language, text in blocks:
        if named := re.match(r"# (\w+\.(?:toml|csv))\n", text):
            Path(named[1]).write_text(text, "utf-8")
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()):
                exec(compile(text, str(path), "exec"), namespace)
        elif language == "sh":
            for line in re.findall(r"^epicontrol .*", text, re.MULTILINE):
                done = subprocess.run(
                    f"{shlex.quote(sys.executable)} -m {line}", shell=True, capture_output=True, text=True
                )
                if done.returncode:
                    sys.exit(f"{path.name}: {line}\n{done.stderr}")
    return len(blocks)


def main() -> None:
    matplotlib.use("agg")
    warnings.filterwarnings("ignore", "infection is still growing")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            print(f"{path.name}: {run_page(path)} blocks", flush=True)
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        with tempfile.TemporaryDirectory() as folder:
            nbclient.execute(nbformat.read(path, as_version=4), cwd=folder, timeout=600)
        print(f"{path.name}: executed", flush=True)


if __name__ == "__main__":
    main()
