from distinv.parallel.communicator import Communicator
from distinv.parallel.queue import WorkQueue
from tests.ranks import on_ranks


def test_one_process_takes_everything_until_it_cancels():
    taken = []
    with WorkQueue(Communicator(), 9) as queue:
        for number in queue:
            taken.append(number)
            if number == 4:
                queue.cancel()
    assert taken == [0, 1, 2, 3, 4]


def test_the_queue_runs_while_its_owner_is_busy_and_any_rank_can_cancel(tmp_path):
    results = on_ranks(
        3,
        f"""
        import time
        from pathlib import Path
        from distinv.parallel.communicator import communicator
        from distinv.parallel.queue import WorkQueue

        comm, result, last = communicator(), {{"busy": []}}, Path({str(tmp_path)!r}, "last")
        with WorkQueue(comm, 40) as queue:
            for number in queue:
                result["busy"].append(number)
                queue.add_finished(2)
                if number == 39:
                    last.touch()
                while comm.is_root and not last.exists():  # no MPI call until the rest is done
                    time.sleep(0.01)
        result["finished"] = queue.finished
        with WorkQueue(comm, 2) as queue:
            result["few"] = list(queue)
        for canceller in 0, 2:
            with WorkQueue(comm, 10**9) as queue:
                for number in queue:
                    if comm.rank == canceller:
                        queue.cancel()
                    while not queue.cancelled:
                        time.sleep(0.001)
                    assert number == comm.rank
        """,
        timeout=100,
    )
    assert results[0]["busy"] == [0]
    assert sorted(results[1]["busy"] + results[2]["busy"]) == list(range(1, 40))
    assert results[0]["finished"] == 80
    assert [result["few"] for result in results] == [[0], [1], []]
