"""Run mypy on the manual's code as on a user's scripts, with pandas' stubs and without.

`python -m tests.typed.check` needs mypy and pandas-stubs, and no built package. It also checks
`ordinary.py`, and `misspelt.py`, where mypy reports each `type: ignore` that hides no error.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).absolute().parent
ROOT = HERE.parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PYTHON = re.compile(r"```python\n(.*?)```\n", re.DOTALL)

# Errors inside the package are silent, as in any installed one. Pages reuse their names.
SETTINGS = f"""
[mypy]
mypy_path = {ROOT}
follow_imports = silent
ignore_missing_imports = True
check_untyped_defs = True
allow_redefinition = True
warn_unused_ignores = True
"""
PANDAS = {
    "with": "ignore_missing_imports = False",
    "without": "follow_imports = skip\nfollow_imports_for_stubs = True",
}


def script(page):
    """A page's Python blocks. All other lines are blank, so an error has the page's line number."""
    parts = PYTHON.split(page.read_text(encoding="utf-8"))
    prose = ["\n" * (part.count("\n") + 1 + (i > 0)) for i, part in enumerate(parts[::2])]
    return "".join(blank + code for blank, code in zip(prose, parts[1::2], strict=False))


def passes(stubs):
    print(f"The manual's code {stubs} pandas-stubs:", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        files = [HERE / "ordinary.py", HERE / "misspelt.py"]
        for page in PAGES:
            if code := script(page):
                files.append(Path(folder, f"{page.stem.replace('-', '_')}_md.py"))
                files[-1].write_text(code, encoding="utf-8")
        settings = f"{SETTINGS}[mypy-pandas.*]\n{PANDAS[stubs]}\n"
        Path(folder, "mypy.ini").write_text(settings, encoding="utf-8")
        command = [sys.executable, "-m", "mypy", "--cache-dir", ROOT / ".mypy_cache" / stubs]
        return subprocess.run([*command, *files], cwd=folder).returncode == 0


if __name__ == "__main__":
    sys.exit(0 if all([passes("with"), passes("without")]) else 1)
