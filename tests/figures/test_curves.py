import numpy as np
import pytest

from distinv.io.results.dataset import Dataset
from tests.figures.drawn import figure_of, line


def result(kind, attrs=None, **variables):
    dataset = Dataset(kind, None, attrs or {})
    for name, values in variables.items():
        dataset.add(name, "any", values, name)
    return dataset


def test_the_lcurve_marks_the_chosen_lambda():
    lambdas = np.array([100, 10, 1, 0.1])
    path = {"path_lambda": lambdas, "path_misfit": 1 + lambdas, "path_penalty": [0, 2, 3, 9]}
    dataset = result("solve", {"lambda": 1.0}, **path, path_curvature=[0, 1, 5, 0])
    curve, curvature = figure_of(dataset, "lcurve").axes
    assert (curve.get_xscale(), curve.get_yscale()) == ("log", "log")
    np.testing.assert_allclose(
        curve.lines[0].get_xydata(), [[1.1, 9], [2, 3], [11, 2], [101, np.nan]]
    )
    np.testing.assert_allclose(line(curve, "λ = 1"), [[2, 3]])
    assert {text.get_text(): text.xy for text in curve.texts}["10"] == (11, 2)
    assert curvature.lines[0].get_ydata().tolist() == [0, 5, 1, 0]


def test_the_names_of_an_lcurves_points_are_plain_and_within_its_frame():
    lambdas = np.geomspace(4.271, 4271, 4)
    path = {"path_lambda": lambdas, "path_misfit": [5, 6, 8, 11], "path_penalty": 1 / lambdas}
    figure = figure_of(result("solve", {"lambda": 42.71}, **path, path_curvature=lambdas), "lcurve")
    figure.draw_without_rendering()
    curve = figure.axes[0]
    assert [text.get_text() for text in curve.texts] == ["4.27", "42.7", "427", "4270"]
    assert max(text.get_window_extent().x1 for text in curve.texts) < curve.bbox.x1


def test_the_tradeoff_shows_each_target_the_mean_and_the_knee():
    errors, misfits = np.array([[4, 2, 1], [6, 2, 1]]), np.array([[1, 2, 7], [1, 4, 9]]) / 10
    singles = {"target": [5, 8], "model_std": errors, "resolution_misfit": misfits}
    means = {"mean_std": errors.mean(axis=0), "mean_misfit": misfits.mean(axis=0)}
    attrs = {"knee_eta": 3.0, "model_units": "%"}
    (axes,) = figure_of(result("tradeoff", attrs, eta=[1, 3, 9], **singles, **means)).axes
    np.testing.assert_allclose(line(axes, "mean"), [[0.1, 5], [0.3, 2], [0.8, 1]])
    np.testing.assert_allclose(line(axes, "knee, η = 3"), [[0.3, 2]])
    np.testing.assert_allclose(line(axes, "single targets"), [[0.1, 4], [0.2, 2], [0.7, 1]])
    assert axes.get_ylabel() == "standard deviation (%)"


@pytest.mark.parametrize("gap", [[1, np.nan, 0.01], [np.nan] * 3])
def test_convergence_shows_the_gap_where_there_is_one(gap):
    history = {"history_passes": [0, 5, 9], "history_objective": [8.0, 4, 2], "history_gap": gap}
    figure = figure_of(result("solve", {"method": "irls", "converged": 0}, **history))
    assert figure.get_suptitle() == "Method irls: not converged"
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[0, 8], [5, 4], [9, 2]]
    excess, *gaps = (drawn.get_xydata() for drawn in figure.axes[1].lines)
    np.testing.assert_allclose(excess[:2], [[0, 0.75], [5, 0.5]])
    assert [points.tolist() for points in gaps] == [[[0, 1], [9, 0.01]]] * (gap[0] == 1)


def test_the_histogram_counts_every_outlier_and_fits_the_bulk():
    residuals = np.r_[2 * np.random.default_rng(0).standard_normal(20000), [300] * 7]
    bulk, tails = figure_of(result("solve", residual=residuals), "residuals").axes
    counts = tails.patches[0].get_data().values
    assert (counts.sum(), counts[-1], tails.get_yscale()) == (20007, 7, "log")
    counts, edges, _ = bulk.patches[0].get_data()
    assert edges[[0, -1]] == pytest.approx([-10, 10], abs=0.3)
    assert bulk.lines[0].get_ydata().max() == pytest.approx(counts.max(), rel=0.1)


@pytest.mark.parametrize("residuals", [[0.0] * 5, [1e20], [1, 1, 1, 1 + 1e-15]])
def test_equal_residuals_make_a_histogram(residuals):
    _, tails = figure_of(result("solve", residual=residuals), "residuals").axes
    assert tails.patches[0].get_data().values.sum() == len(residuals)


def test_the_spectrum_counts_from_one_and_leaves_out_zeros():
    (axes,) = figure_of(result("factor", singular_values=[10, 0.1, 0])).axes
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[1, 10], [2, 0.1], [3, np.nan]])
    assert axes.get_yscale() == "log"
