"""Jobs on three test hosts, each with its own network, name, processes and /dev/shm."""

import ast
import os
import shutil
import sys
import textwrap
import uuid

import pytest

from distinv.dense import scalapack
from tests.cluster.harness import (
    Started,
    assert_same_answer,
    is_open_mpi,
    planted,
    saved_names,
    words,
)
from tests.support import launcher, require, run

pytestmark = pytest.mark.netns

SWITCH = "10.77.0.254"
HOSTS = ["10.77.0.1", "10.77.0.2", "10.77.0.3"]
ENV = {"FI_TCP_IFACE": "eth0", "FI_SOCKETS_IFACE": "eth0", "UCX_TLS": "tcp,self"}


@pytest.fixture(scope="module")
def spread(tmp_path_factory):
    """A function from the ranks on each host to the words that launch them there.

    The network is closed: a bridge in a namespace of its own, in which mpiexec runs too.
    """
    require(shutil.which("ip") and os.geteuid() == 0, "root and iproute2")
    prefix, made = f"distinv-{uuid.uuid4().hex[:8]}-", []

    def ip(host, line):
        done = run(["ip", "-n", prefix + host, *line.split()])
        assert done.returncode == 0, done.stderr

    shell = tmp_path_factory.mktemp("hosts") / "remote-shell"
    shell.write_text(
        textwrap.dedent(f"""\
        #!/bin/sh
        while [ "${{1#-}}" != "$1" ]; do shift; done
        host=$1 && shift
        exec ip netns exec "{prefix}$host" unshare --uts --ipc --mount --pid --fork --mount-proc \\
            sh -c "hostname host${{host##*.}} && mount -t tmpfs tmpfs /dev/shm && $*"
        """)
    )
    shell.chmod(0o755)

    def launch(*counts):
        hosts = ",".join(f"{host}:{n}" for host, n in zip(HOSTS, counts, strict=True) if n)
        flags = ["-launcher", "rsh", "-launcher-exec", shell, "-iface", "eth0", "-hosts", hosts]
        if is_open_mpi():
            flags = ["--mca", "plm_rsh_agent", shell, "--map-by", "slot", "--host", hosts]
        mpiexec = launcher(2)[:-2]
        return ["ip", "netns", "exec", prefix + SWITCH, *mpiexec, *flags, "-n", sum(counts)]

    try:
        for host in SWITCH, *HOSTS:
            require(run(["ip", "netns", "add", prefix + host]).returncode == 0, "namespaces")
            made.append(prefix + host)
            if host == SWITCH:
                ip(SWITCH, "link add eth0 type bridge")
            else:
                ip(SWITCH, f"link add p{len(made)} type veth peer name eth0 netns {made[-1]}")
                ip(SWITCH, f"link set p{len(made)} master eth0 up")
            for line in f"address add {host}/24 dev eth0", "link set eth0 up", "link set lo up":
                ip(host, line)
        yield launch
    finally:
        for name in made:
            run(["ip", "netns", "delete", name])


def test_memory_is_shared_within_hosts_and_the_queue_serves_across_them(spread, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        textwrap.dedent(f"""
        import socket, time
        from pathlib import Path
        import numpy as np
        from distinv.parallel.communicator import communicator
        from distinv.parallel.queue import WorkQueue
        from distinv.parallel.shared import join_shared

        comm, last = communicator(), Path({str(tmp_path)!r}, "last")
        whole = join_shared(comm, np.full(comm.rank, float(comm.rank)))
        joined = whole.tolist()
        comm.barrier()
        if comm.node.is_root:
            whole[0] = -comm.rank
        comm.barrier()
        taken = []
        with WorkQueue(comm, 50) as queue:
            for number in queue:
                taken.append(number)
                if number == 49:
                    last.touch()
                while comm.is_root and not last.exists():  # busy, and making no MPI call
                    time.sleep(0.01)
        facts = comm.allgather((socket.gethostname(), joined, whole[0].item(), taken))
        if comm.is_root:
            print(facts)
        """)
    )
    done = run([*spread(2, 1, 2), sys.executable, script], env=ENV)
    assert done.returncode == 0, done.stderr
    hosts, joined, marks, taken = zip(*ast.literal_eval(done.stdout), strict=True)
    assert hosts == ("host1", "host1", "host2", "host3", "host3")
    assert joined == ([1, 2, 2, 3, 3, 3, 4, 4, 4, 4],) * 5
    assert marks == (0, 0, -2, -3, -3)
    assert taken[0] == [0]
    assert sorted(number for own in taken for number in own) == list(range(50))


@pytest.mark.parametrize("workload", ["path", "lsqr", "direct", "sampled"])
def test_a_job_stopped_on_one_host_carries_on_on_others(
    spread, tmp_path, problem, output, answers, workload
):
    # Engine direct is stopped within its inversion, which only the first host saves.
    moment = "done >= 1" if workload != "sampled" else "done >= 32"
    stop = planted(tmp_path, f"if rank == 2 and {moment}: os.kill(os.getpid(), signal.SIGTERM)")
    line = words(workload, problem, output)
    with Started(line, env=ENV | stop, launch=spread(2, 1, 0)) as job:
        assert job.end(240) == 75, job.stderr
    with Started(line, env=ENV, launch=spread(0, 1, 2)) as job:
        assert job.end(240) == 0, job.stderr
        assert job.summary["resumed"]
    assert_same_answer(output, answers[workload])
    assert list(output.parent.iterdir()) == [output]


def test_a_lock_holds_across_hosts_until_its_owner_is_killed(
    spread, tmp_path, problem, output, answers
):
    line = words("lsqr", problem, output)
    hang = planted(tmp_path, "time.sleep(600 if saved > 2 else 0)")
    with Started(line, env=ENV | hang, launch=spread(1, 1, 0)) as first:
        first.until(lambda: len(saved_names(output)) >= 4, "blocks from both hosts")
        with Started(line, env=ENV, launch=spread(0, 0, 1)) as second:
            assert second.end(120) == 2
            assert "on host1" in second.stderr
    with Started(line, env=ENV, launch=spread(0, 1, 1)) as third:
        assert third.end(240) == 0, third.stderr
        assert "carrying on" in third.stderr
    assert_same_answer(output, answers["lsqr"])


def test_scalapack_spreads_its_matrix_over_the_hosts(spread, problem, output, answers):
    require(scalapack.obstacle() is None, "ScaLAPACK")
    line = [*words("direct", problem, output), "--engine", "scalapack"]
    with Started(line, env=ENV, launch=spread(2, 1, 1)) as job:
        assert job.end(240) == 0, job.stderr
        assert (job.summary["engine"], job.summary["ranks"]) == ("scalapack", 4)
    assert_same_answer(output, answers["direct"])
