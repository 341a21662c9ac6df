import json
import sys

import numpy as np
import pytest

import distinv
from distinv.io.problem_file import save
from distinv.io.problem_summary import problem_dataset
from tests.figures.drawn import figure_of, titled, unit_boxes, value_at
from tests.support import random_system, run, summary_of


@pytest.fixture
def files(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matrix, data, sigma = random_system(60, 24)
    save(distinv.Problem(matrix, data, sigma, grid=unit_boxes(6, 4)), "problem.h5")
    assert cli("solve", "problem.h5", "--lambda", 1, "-o", "fit.nc").returncode == 0
    return tmp_path


@pytest.mark.parametrize(
    ("making", "flags", "kind"),
    [
        ("solve --lambda 1", "", "model"),
        ("solve --lambda 1 --misfit 1", "--kind convergence", "convergence"),
        ("solve --lambda 1", "--kind residuals", "residuals"),
        ("solve --lambda lcurve", "--kind lcurve", "lcurve"),
        ("sola --eta 1 --radius 1", "", "appraisal"),
        ("sola --eta 1 --radius 1 --keep kernels", "--at 2,2", "kernel"),
        ("sola --eta 1 --radius 1 --engine sampled --samples 4", "", "appraisal"),
        ("sola --eta 1 --radius 1 --engine sampled --samples 0", "", "model"),
        ("tradeoff --radius 1", "", "tradeoff"),
        ("factor --kind svd --rank 5", "", "spectrum"),
    ],
)
def test_each_command_s_result_has_its_figure(cli, files, making, flags, kind):
    made = cli(*making.split(), "problem.h5", "-o", "result.nc")
    assert made.returncode in (0, 3), made.stderr
    done = cli("plot", "result.nc", *flags.split(), "--dpi", 30, "-o", "figure.png", "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["kind"] == kind
    assert (files / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_the_name_picks_the_format(cli, files):
    assert cli("plot", "problem.h5", "-o", "a.PDF").returncode == 0
    assert cli("plot", "fit.nc", "--title", "My heading", "-o", "a.svg").returncode == 0
    assert (files / "a.PDF").read_bytes().startswith(b"%PDF")
    assert "My heading" in (files / "a.svg").read_text()


def test_an_unconverged_result_is_drawn_with_a_warning(cli, files):
    flags = ["--lambda", 1, "--misfit", 1, "--max-iter", 1]
    assert cli("solve", "problem.h5", *flags, "-o", "early.nc").returncode == 3
    for name, warns in (("early.nc", True), ("fit.nc", False)):
        done = cli("plot", name, "--dpi", 30, "-o", "a.png")
        assert (done.returncode, "did not converge" in done.stderr) == (0, warns)


def test_coverage_counts_paths_and_leaves_uncrossed_cells_blank(tmp_path):
    def drawn(matrix):
        save(distinv.Problem(np.array(matrix), [1, 2], grid=unit_boxes(3, 1)), tmp_path / "p.h5")
        axes = titled(figure_of(problem_dataset(tmp_path / "p.h5")))["Coverage"]
        return [value_at(axes, (x + 0.5, 0.5)) for x in range(3)]

    assert drawn([[1.0, 0, 5], [-2, 0, 0]]) == [2, np.ma.masked, 1]
    assert drawn([[1.0, 2, 5], [-2, 2, 1]]) == [3, 4, 6]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.nc", "absent.nc: no such file"),
        ("old.png -o new.png", "not a whole distinv problem or result"),
        ("fit.nc -o a.jpg", ".png, .pdf or .svg"),
        ("fit.nc -o nowhere/a.png", "folder does not exist"),
        ("fit.nc --kind uncertainty", "fit.nc: it has nothing for the uncertainty figure"),
        ("fit.nc --kind lcurve", "model, convergence, residuals"),
        ("fit.nc --target 0", "--keep kernels"),
        ("fit.nc --kind residuals --depth 3", "--depth does not apply"),
        ("fit.nc --variable residual", "Give one of model"),
        ("fit.nc --variable model --kind model", "Give one."),
        ("fit.nc --section 1,2,3", "Give X1,Y1,X2,Y2"),
        ("fit.nc --depth nan", "no list of numbers"),
        ("fit.nc --limits 2 1", "lower first"),
        ("fit.nc --centre inf", "Give a longitude"),
        (r"fit.nc --title $\nonsense$", "dollar signs"),
    ],
)
def test_bad_input_gets_its_cause_and_harms_no_figure(cli, files, arguments, cause):
    (files / "old.png").write_text("earlier")
    done = cli("plot", "-o", "old.png", *arguments.split())
    assert done.returncode == 2
    assert cause in done.stderr
    assert (files / "old.png").read_text() == "earlier"
    assert sorted(path.name for path in files.iterdir()) == ["fit.nc", "old.png", "problem.h5"]


def test_one_of_several_ranks_draws(files):
    assert summary_of("plot", "problem.h5", "-o", "a.png", ranks=2)["kind"] == "coverage"
    assert (files / "a.png").stat().st_size > 5000


def test_drawing_leaves_pyplot_alone(files):
    source = (
        "import sys; from distinv.cli.main import run;"
        "print(run(['plot', 'fit.nc', '-o', 'a.png']), 'matplotlib.pyplot' in sys.modules)"
    )
    assert run([sys.executable, "-c", source]).stdout.split() == ["0", "False"]
