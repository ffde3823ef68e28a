"""Every example in the README and the manual runs. Those that need PETSc or FEniCSx run where those are."""

import os
import re
import shutil
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from processes import BIN, ROOT, execute, python_on
from support import random_spd, run, shared

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def belongs_here(code):
    if "dolfinx" in code:
        return find_spec("dolfinx") is not None
    return ("petsc4py" in code) == (find_spec("petsc4py") is not None)


EXAMPLES = {
    f"{page.stem}-{index}": example
    for page in PAGES
    for index, example in enumerate(re.findall(r"```(python|bash)\n(.*?)```", page.read_text(), re.DOTALL))
    if belongs_here(example[1])
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, monkeypatch):
    language, code = EXAMPLES[name]
    scipy.io.mmwrite("A.mtx", random_spd(20, 0))
    np.savetxt("b.txt", np.ones(20))
    shutil.copytree(ROOT / "examples", "examples")
    if "bcsstk" in code:
        monkeypatch.setenv("PCG_MATRIX_DIR", str(shared("bcsstk03").parent))
    if '"run.h5"' in code:
        run("--record", "vectors", "--out", "run.h5")
    Path("example").write_text(code)
    for ranks in (1, 2) if "dolfinx" in code else (2,):
        command = python_on(ranks, "-m", "mpi4py", "example") if language == "python" else ["bash", "-e", "example"]
        finished = execute(command, PATH=f"{BIN}:{os.environ['PATH']}")
        assert (finished.returncode, finished.stderr) == (0, "")


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors_of(target)), f"{page.name}: {name}#{anchor}"
