from tests.ranks import on_new_ranks


def test_ranks_make_slow_rows_side_by_side_and_a_full_disk_on_one_stops_all(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = """
        import os, resource, signal, time
        import numpy as np
        from scipy import sparse
        from distinv.errors import InputError
        from distinv.io.problem_file import read_row, write_problem
        from distinv.parallel.communicator import communicator

        comm = communicator()

        def pieces():
            while comm.is_root and not os.path.exists("made"):  # it would wait for ever in turn
                time.sleep(0.01)
            for number in range(3):
                yield sparse.csr_array(np.full((1, 5000), 1.0 + number + 3 * comm.rank))
            open("made", "w").close()

        def write(name):
            given = {"columns": 5000, "expected_nonzeros": 30_000, "comm": comm}
            return write_problem(name, pieces(), np.ones(3), None, **given)

        result = [write("whole.h5"), [read_row("whole.h5", row)[0] for row in range(6)]]
        if not comm.is_root:
            signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
            resource.setrlimit(resource.RLIMIT_FSIZE, (70_000, resource.RLIM_INFINITY))
        try:
            write("torn.h5")
        except InputError as error:
            result.append(str(error))
    """
    for count, values, message in on_new_ranks(2, source):
        assert (count, values) == (30_000, [1, 2, 3, 4, 5, 6])
        assert message.startswith("torn.h5: cannot be written")
    assert sorted(one.name for one in tmp_path.iterdir()) == ["made", "whole.h5"]
