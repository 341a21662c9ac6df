import pytest

from distinv.parallel.communicator import Communicator
from distinv.parallel.memory import available_memory, cgroup_rooms, slurm_grant
from tests.ranks import on_new_ranks


def rooms_in(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return [room.bytes for room in cgroup_rooms(root)]


def test_version_2_takes_the_limit_of_a_parent_and_frees_the_cache(tmp_path):
    files = {
        "proc/self/cgroup": "0::/job/step",
        "sys/fs/cgroup/job/step/memory.max": "max",
        "sys/fs/cgroup/job/memory.max": 1000,
        "sys/fs/cgroup/job/memory.current": 700,
        "sys/fs/cgroup/job/memory.stat": "anon 500\nshmem 50\nactive_file 50\ninactive_file 100",
    }
    assert rooms_in(tmp_path, files) == [450]


def test_version_1_in_a_container_that_sees_its_group_at_the_top(tmp_path):
    files = {
        "proc/self/cgroup": "5:cpu:/other\n4:memory:/docker/abc",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": 1000,
        "sys/fs/cgroup/memory/memory.usage_in_bytes": 300,
        "sys/fs/cgroup/memory/memory.stat": "total_inactive_file 20",
    }
    assert rooms_in(tmp_path, files) == [720]


def test_no_control_groups(tmp_path):
    assert rooms_in(tmp_path, {}) == []


@pytest.mark.parametrize(
    ("variables", "megabytes"),
    [
        ({"SLURM_MEM_PER_NODE": "64"}, 64),
        ({"SLURM_MEM_PER_CPU": "16", "SLURM_CPUS_ON_NODE": "3"}, 48),
        ({"SLURM_MEM_PER_NODE": "0"}, None),
    ],
)
def test_slurm(monkeypatch, variables, megabytes):
    for name in "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE":
        monkeypatch.setenv(name, variables.get(name, ""))
    assert slurm_grant() == (megabytes and megabytes << 20)
    assert ("SLURM" in available_memory(Communicator()).limit) == bool(megabytes)


def test_pages_that_ranks_share_count_once():
    script = """
        import numpy as np
        from distinv.parallel.communicator import communicator
        from distinv.parallel.memory import available_memory
        from distinv.parallel.shared import join_shared

        comm = communicator()
        before = available_memory(comm).bytes
        whole = join_shared(comm, np.ones(5_000_000))
        whole.sum()
        comm.barrier()
        result = (before - available_memory(comm).bytes) / whole.nbytes
    """
    assert 0.7 < on_new_ranks(3, script, env={"SLURM_MEM_PER_NODE": "2000"})[0] < 1.6
