import numpy as np

from tests.ranks import on_new_ranks


def test_every_node_gets_all_arrays_once_and_no_segment_has_a_name():
    results = on_new_ranks(
        3,
        """
        import os
        import numpy as np
        from distinv.parallel.communicator import communicator
        from distinv.parallel.shared import gather_shared, join_shared, shared_zeros

        comm = communicator()
        own = [np.arange(5 * comm.rank, dtype=np.uint16), np.full((2, 3), comm.rank / 2)]
        result = {}
        for layout in "one node", "two nodes", "no memfd":
            if layout == "two nodes":
                comm.node = type(comm)(comm.mpi.Split(comm.rank % 2))
            if layout == "no memfd":
                del os.memfd_create
            gathered = gather_shared(comm, own[: comm.rank + 1])
            joined = join_shared(comm, own[0])
            marks = shared_zeros(comm.node, 3)
            marks[comm.rank] = 1
            comm.barrier()
            maps = [line for line in open("/proc/self/maps") if " rw-s " in line]
            result[layout] = {
                "gathered": [[array.tolist() for array in part] for part in gathered],
                "aligned": gathered[2][1].ctypes.data % 64 == 0,
                "joined": joined.tolist(),
                "marks": marks.tolist(),
                "deleted": [line.endswith("(deleted)\\n") for line in maps if "distinv" in line],
            }
        """,
    )
    expected = [
        [list(range(5 * rank)), np.full((2, 3), rank / 2).tolist()][: rank + 1] for rank in range(3)
    ]
    for rank, result in enumerate(results):
        for layout, seen in result.items():
            assert seen["gathered"] == expected
            assert seen["aligned"]
            assert seen["joined"] == [*range(5), *range(10)]
            sharers = range(3) if layout == "one node" else range(rank % 2, 3, 2)
            assert seen["marks"] == [other in sharers for other in range(3)]
            assert seen["deleted"] == [True] * (3 if len(sharers) > 1 else 0)
