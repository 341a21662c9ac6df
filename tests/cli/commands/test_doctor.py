import os

from distinv.parallel.processor import processor_flags
from tests.support import distinv_command, summary_of


def test_it_reports_the_job_that_it_is_launched_in():
    ranks = 3
    facts = summary_of("doctor", ranks=ranks, env={"SLURM_MEM_PER_NODE": "900"})
    assert os.path.isfile(facts["mpi"]["path"])
    assert "MPI" in facts["mpi"]["version"]
    assert facts["launcher"].startswith("mpiexec")
    (node,) = facts["nodes"]
    assert facts["ranks"] == node["ranks"] == ranks
    assert 0 < facts["memory_bytes"] < 900 << 20
    assert "SLURM" in facts["memory_limit"]
    assert min(facts["allreduce_seconds"].values()) > 0
    crowded = ranks * facts["threads"] > node["cores"]
    assert any("fewer ranks" in warning for warning in facts["warnings"]) == crowded


def test_it_says_when_no_library_loads_and_when_blas_is_slow():
    slow = {"OPENBLAS_CORETYPE": "Nehalem"} if "avx" in processor_flags() else {}
    done = distinv_command("doctor", env={"MPI4PY_LIBMPI": "/nowhere/libmpi.so", **slow})
    assert ("Unset OPENBLAS_CORETYPE" in done.stdout) == bool(slow)
    assert done.returncode == 0
    assert "no MPI library loads" in done.stdout
