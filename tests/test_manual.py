"""The manual's commands and programs, run as they stand."""

import os
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray

from distinv.data import rayleigh_paths
from tests.support import ROOT, launcher, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, kind):
    return "\n".join(re.findall(rf"```{kind}\n(.*?)```", (ROOT / page).read_text(), re.S))


def output_of(command, folder):
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = run(command, cwd=folder, env=path, timeout=500)
    assert done.returncode == 0, done.stderr
    return done.stdout


def follow(page, folder):
    """Run a page's shell blocks, then its Python blocks as one program. Return what that prints."""
    shell = blocks(page, "sh").replace("mpiexec -n 2", " ".join(launcher(2)))
    output_of(["bash", "-e", "-c", shell], folder)
    return output_of([sys.executable, "-c", blocks(page, "python")], folder)


def test_the_readme(tmp_path):
    paths = rayleigh_paths()[::200]
    paths[:, 4] = 1 / paths[:, 4]
    header = "lat1,lon1,lat2,lon2,velocity"
    np.savetxt(tmp_path / "paths.csv", paths, delimiter=",", header=header, comments="")
    follow("README.md", tmp_path)
    with (
        xarray.open_dataset(tmp_path / "sola.nc") as sola,
        xarray.open_dataset(tmp_path / "robust.nc") as robust,
    ):
        assert np.corrcoef(sola.model, robust.model)[0, 1] > 0.8
    assert (tmp_path / "sola.png").stat().st_size > 50_000


def test_the_tutorial(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = blocks("docs/tutorial.md", "sh").replace("\\\n", "").splitlines()
    for program, *words in filter(None, map(shlex.split, lines)):
        done = cli(*words) if program == "distinv" else run([program, *words])
        assert done.returncode == 0, done.stderr
    printed = output_of([sys.executable, "-c", blocks("docs/tutorial.md", "python")], tmp_path)
    gap, significant, outliers = map(float, printed.split())
    assert gap <= 1e-4 and significant > 500 and 0 < outliers < 3000
    with (
        xarray.open_dataset(tmp_path / "recovered.nc") as fit,
        xarray.open_dataset(tmp_path / "test.true.nc") as true,
    ):
        assert np.corrcoef(fit.model, true.model)[0, 1] > 0.98


def test_the_python_reference(tmp_path):
    _, gap, largest_std = map(float, follow("docs/python.md", tmp_path).split())
    assert gap <= 1e-4 and 0 < largest_std < 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings
            ]
