import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from distinv.parallel.partition import balanced_share, bounded_runs
from tests.ranks import on_ranks


def test_collectives_in_pieces_with_empty_ranks_and_on_part_of_the_world():
    results = on_ranks(
        3,
        """
        import numpy as np
        from mpi4py import MPI
        from distinv.errors import InputError
        from distinv.parallel import communicator as module

        monkeypatch.setattr(module, "MESSAGE_BYTES", 24)
        comm = module.communicator()
        rank = comm.rank
        result = {
            "sum": comm.sum(np.arange(10.0) * (rank + 1)).tolist(),
            "large": comm.sum(2**40 + rank),
            "rows": comm.join_rows(np.full((4 * (rank != 1), 2), rank)).tolist(),
            "broadcast": comm.broadcast("x" * 100 if rank == 2 else None, 2),
            "half": module.communicator(MPI.COMM_WORLD.Split(rank % 2)).allgather(rank),
        }
        try:
            with comm.together():
                if rank:
                    raise InputError(f"from {rank}")
        except InputError as error:
            result["refusal"] = str(error)
        """,
    )
    for rank, result in enumerate(results):
        assert result == {
            "sum": [6.0 * k for k in range(10)],
            "large": 3 * 2**40 + 3,
            "rows": [[0, 0]] * 4 + [[2, 2]] * 4,
            "broadcast": "x" * 100,
            "half": [1] if rank == 1 else [0, 2],
            "refusal": "from 1",
        }


@given(st.lists(st.integers(0, 2**33), max_size=40), st.integers(1, 50))
def test_shares_tile_the_rows_and_balance_counts_beyond_32_bits(lengths, size):
    indptr = np.cumsum([0, *lengths])
    shares = [balanced_share(indptr, rank, size) for rank in range(size)]
    for spans in shares, list(bounded_runs(indptr, 2**32)):
        rows = [row for span in spans for row in range(span.start, span.stop)]
        assert rows == list(range(len(lengths)))
    heaviest = max(sum(lengths[span]) for span in shares)
    assert heaviest <= (sum(lengths) + len(lengths)) / size + max(lengths, default=0) + 1
