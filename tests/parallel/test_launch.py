import sys

import pytest

import distinv
from distinv.parallel import library, slurm
from distinv.parallel.library import Library, slurm_launcher
from tests.ranks import on_new_ranks
from tests.support import distinv_command, require, run


@pytest.mark.parametrize(
    ("command", "variable"), [("solve", "SLURM_STEP_NUM_TASKS"), ("doctor", "MV2_COMM_WORLD_SIZE")]
)
def test_copies_that_are_each_rank_0_of_1_are_refused(command, variable):
    require(library.probe_library(), "an MPI library")
    done = distinv_command(command, env={variable: "2"})
    assert done.returncode == 2
    assert f"2 copies ({variable}=2), but each is rank 0 of 1" in done.stderr
    assert "srun --mpi=pmi" in done.stderr


@pytest.mark.parametrize(
    "env", [{"SLURM_NTASKS": "4"}, {"SLURM_STEP_NUM_TASKS": "4", "DISTINV_MPI": "0"}]
)
def test_an_honest_serial_command_loads_no_mpi(env):
    source = (
        "import sys; from distinv.parallel.communicator import communicator;"
        "print(communicator().size, 'mpi4py.MPI' in sys.modules)"
    )
    assert run([sys.executable, "-c", source], env=env).stdout == "1 False\n"


@pytest.mark.parametrize(
    ("version", "answer", "expected"),
    [
        ("MPICH 4.2", "MpiDefault = none", "--mpi=pmi2"),
        ("MPICH 4.2", "MpiDefault = pmix_v4", "--kill-on-bad-exit=1"),
        ("Open MPI v5", "plugin versions available: pmix_v4", "--mpi=pmix"),
        ("Open MPI v5", "none pmi2", "mpiexec"),
        ("Open MPI v5", "MpiDefault = pmi2", "mpiexec"),
        ("Open MPI v5", "MpiDefault = pmi2\npmix_v4", "--mpi=pmix"),
        ("Open MPI v5", "MpiDefault = pmix", "--kill-on-bad-exit=1"),
        ("MPI VERSION : CRAY MPICH version 8", "", "--kill-on-bad-exit=1"),
        ("Intel(R) MPI Library 2021", "", "mpiexec"),
    ],
)
def test_the_launcher_follows_the_library_and_the_site(monkeypatch, version, answer, expected):
    monkeypatch.setattr(library, "answer_of", lambda *_: answer)
    assert slurm_launcher(Library(version, "/nowhere/lib/libmpi.so"))[-1] == expected


@pytest.mark.parametrize(
    ("listed", "seconds"),
    [
        ("7 0:45", 45),
        ("8 9:00\n7 1:02:03\n", 3723),
        ("7 2-00:00:01", 172801),
        ("7 UNLIMITED", None),
        ("", None),
    ],
)
def test_the_time_left_is_read_from_squeue(monkeypatch, listed, seconds):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.delenv("SLURM_JOB_END_TIME", raising=False)
    monkeypatch.setattr(slurm, "answer_of", lambda *_: listed)
    assert slurm.seconds_left() == seconds


@pytest.mark.parametrize(
    ("version", "chosen", "expected"),
    [
        ("MPICH 4.2", "pmi2", "--kill-on-bad-exit=1"),
        ("MPICH 4.2", "none", "--mpi=pmi2"),
        ("Open MPI v5", "pmi2", "mpiexec"),
    ],
)
def test_an_inherited_mpi_type_must_suit_the_library(monkeypatch, version, chosen, expected):
    monkeypatch.setattr(library, "answer_of", lambda *_: "")
    monkeypatch.setenv("SLURM_MPI_TYPE", chosen)
    assert slurm_launcher(Library(version, "/nowhere/lib/libmpi.so"))[-1] == expected


def test_mpiexec_inside_a_pmix_step_starts_with_serialized_threads():
    script = """
        from distinv.parallel.communicator import communicator
        size = communicator().size
        from mpi4py import MPI
        result = size, MPI.Query_thread() == MPI.THREAD_SERIALIZED
    """
    outer = {"PMIX_RANK": "0", "PMIX_NAMESPACE": "slurm.pmix.7.0"}
    assert on_new_ranks(2, script, env=outer) == [(2, True)] * 2


def test_a_command_that_needs_no_mpi_runs_once_under_any_launcher(tmp_path):
    distinv.save(distinv.Problem([[1]], [1]), tmp_path / "p.h5")
    env = {"SLURM_STEP_NUM_TASKS": "2", "MPI4PY_LIBMPI": "/nowhere/libmpi.so"}
    first, second = (
        distinv_command("info", tmp_path / "p.h5", env={**env, "SLURM_PROCID": rank})
        for rank in "01"
    )
    assert (first.returncode, second.returncode, second.stdout) == (0, 0, "")
    assert "problem" in first.stdout


def test_the_command_line_starts_no_pool_of_blas_threads():
    source = """if True:
        import atexit, os
        for name in [name for name in os.environ if name.endswith("_NUM_THREADS")]:
            del os.environ[name]
        from distinv.cli.main import main
        from distinv.parallel.threads import user_thread_setting
        from threadpoolctl import threadpool_info
        counts = lambda: {pool["num_threads"] for pool in threadpool_info()}
        atexit.register(lambda: print(counts(), user_thread_setting()))
        main()
    """
    assert run([sys.executable, "-c", source, "solve"]).stdout == "{1} None\n"
