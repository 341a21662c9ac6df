"""A matrix that is kept as factors gives what its dense form gives, in every part of distinv."""

import json

import numpy as np
import pytest
from scipy import sparse

import distinv
from distinv.dense import scalapack
from distinv.operators import product_block
from distinv.solvers.methods.known import METHODS
from tests.ranks import on_ranks, summary_on
from tests.support import require

NEEDS = {
    "lasso": {"penalty": 1},
    "interior-point": {"penalty": 1, "misfit": 1},
    "primal-dual": {"penalty": 1, "misfit": 1, "tol": 1e-4},
    **{name: {"rank": 24} for name in ("tsvd", "tikhonov", "reduced")},
    **{name: {"misfit": "huber"} for name in ("irls", "conv", "plane-search")},
}


def pair(rows=90, dense_right=False, stacked=False):
    """A problem as factors, and multiplied out. A stack has plain rows among the factored ones."""
    random = np.random.default_rng(0)
    left = sparse.random_array((rows, 40), density=0.2, rng=random, format="csr")
    right = sparse.random_array((40, 24), density=0.3, rng=random, format="csr")
    dense = (left @ right).toarray()
    data = dense @ random.standard_normal(24) + random.normal(0, 0.2, rows)
    sigma, station = random.uniform(0.1, 0.3, rows), random.integers(45, size=rows)

    def problem(matrix, own=slice(None)):
        return distinv.Problem(matrix, data[own], sigma[own], groups={"station": station[own]})

    right = right.toarray() if dense_right else right
    if not stacked:
        return problem(distinv.Product(left, right)), problem(dense)
    order = random.permutation(rows)
    top, bottom = np.split(order, [rows // 2])
    parts = problem(distinv.Product(left[top], right), top), problem(dense[bottom], bottom)
    return distinv.join(parts).select(np.argsort(order)), problem(dense)


def figures(problem, engines):
    found = {"matrix": problem.to_sparse().toarray()}
    found["fit"] = distinv.solve(problem, 2.0, misfit="huber", tol=1e-10).model
    for engine in engines:
        more = {"samples": 16} if engine == "sampled" else {}
        run = distinv.sola(problem, 3.0, np.eye(24), engine=engine, tol=1e-7, **more)
        assert run.converged
        found[engine] = [run.model, run.model_std, run.resolution_misfit]
    return found


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name in found:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-5, err_msg=name)


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_every_method(method, stacked):
    factored, dense = (
        distinv.solve(problem, 2.0, method=method, **NEEDS.get(method, {}))
        for problem in pair(stacked=stacked)
    )
    assert factored.converged
    assert factored.objective == pytest.approx(dense.objective, rel=2e-4)


@pytest.mark.parametrize("rows", [90, 16], ids=["tall", "wide"])
@pytest.mark.parametrize("form", [{}, {"dense_right": True}, {"stacked": True}], ids=str)
@pytest.mark.parametrize("inner", [4096, 0], ids=["narrow", "broad"])
def test_every_engine(rows, form, inner, monkeypatch):
    monkeypatch.setattr(product_block, "_MOST_INNER", inner or 1)
    engines = "direct", "lsqr", "sampled"
    assert_same(*(figures(problem, engines) for problem in pair(rows, **form)))


@pytest.mark.parametrize("stacked", [False, True])
def test_three_ranks_save_load_solve_and_appraise_it(tmp_path, stacked):
    require(scalapack.obstacle() is None, "ScaLAPACK")
    engines, path = ("direct", "lsqr", "sampled", "scalapack"), str(tmp_path / "p.h5")
    source = f"""
        import distinv
        from tests.operators.test_factors import figures, pair
        made = pair(stacked={stacked})[0]
        distinv.save(made, {path!r})
        loaded = distinv.load({path!r})
        prints = made.fingerprint, loaded.fingerprint
        result = figures(loaded, {engines}), prints, loaded.matrix.block.structure
    """
    found, prints, structure = on_ranks(3, source)[0]
    alone, dense = pair(stacked=stacked)
    expected = figures(dense, engines[:3])
    assert_same(found, expected | {"scalapack": expected["direct"]})
    assert {*prints, distinv.load(path).fingerprint} == {alone.fingerprint}
    assert structure == alone.matrix.block.structure != ""


def test_validate_and_checkpoints_never_multiply_it_out(tmp_path, monkeypatch):
    monkeypatch.delattr(product_block.ProductBlock, "stored_pieces")
    factored, dense = pair(400, stacked=True)
    dense.groups["station"] = factored.groups["station"]  # joining numbered them anew
    settings = {"eta": 3.0, "targets": np.eye(24), "seeds": 1, "by": "station", "lam": 1.0}
    with distinv.Checkpoint(tmp_path / "kept", factored, settings) as watch:
        found = distinv.validate(factored, **settings, watch=watch)
    expected = distinv.validate(dense, **settings)
    assert found.held_out_rms == pytest.approx(expected.held_out_rms)
    for kind in "independent", "clustered":
        assert found.split_ratio[kind] == pytest.approx(expected.split_ratio[kind], rel=1e-3)
    distinv.save(factored, tmp_path / "p.h5")


def test_the_fingerprint_follows_each_factor():
    left, right = np.arange(6.0).reshape(3, 2), np.arange(8.0).reshape(2, 4)
    factors = (
        (left, right),
        (left + np.eye(3, 2), right),
        (left, right + np.eye(2, 4)),
        (left[::-1], right),
    )
    assert (
        len({distinv.Problem(distinv.Product(*two), [1, 2, 3]).fingerprint for two in factors}) == 4
    )


def test_commands_keep_the_factors(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, problem in zip(("f.h5", "d.h5"), pair(), strict=True):
        distinv.save(problem, name)
    assert cli("import", "f.h5", "d.h5", "--sigma", 0.5, "-o", "both.h5").returncode == 0
    both = distinv.load("both.h5")
    assert both.matrix.block.parts[0].kind == "product"
    np.testing.assert_allclose(
        both.to_sparse().toarray(), np.tile(pair()[1].to_sparse().toarray(), (2, 1))
    )
    assert (
        cli("plot", "both.h5", "-o", "p.png").returncode == cli("info", "both.h5").returncode == 0
    )
    words = "solve", "f.h5", "d.h5", "--sigma", 0.5, "--lambda", 1, "-o", "r.nc"
    expected = distinv.solve(both, 1).objective
    assert summary_on(2, *words)["objective"] == pytest.approx(expected)
    assert json.loads(cli(*words, "--json").stdout)["objective"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("right", "message"), [(np.eye(3), "a row for each column"), (np.full((2, 2), np.nan), "NaN")]
)
def test_bad_factors_are_refused(right, message):
    with pytest.raises(distinv.InputError, match=message):
        distinv.Product(np.eye(2), right)
