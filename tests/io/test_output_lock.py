import json
import os
import time

import pytest

from distinv.errors import InputError
from distinv.io import output_lock
from distinv.io.output_lock import OutputLock


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(output_lock, "BEAT_SECONDS", 0.02)
    monkeypatch.setattr(output_lock, "_DYING_SECONDS", 0.02)


def resign(lock, **changes):
    lock.write_text(json.dumps({**json.loads(lock.read_text()), **changes}))


def test_a_living_owner_keeps_it_under_any_name_and_from_any_host(tmp_path):
    output = tmp_path / ("r" * 250)
    (tmp_path / "link").symlink_to(output)
    with OutputLock(output):
        with pytest.raises(InputError, match=f"process {os.getpid()} on"):
            OutputLock(tmp_path / "link").__enter__()
        resign(next(tmp_path.glob(".*.lock")), host="far", job="12")
        with pytest.raises(InputError, match=r"SLURM job 12, process \d+ on far"):
            OutputLock(output).__enter__()
        with OutputLock(tmp_path / ("r" * 251)):
            pass


@pytest.mark.parametrize("changes", [{"born": -1}, {"pid": 2**22 + 1}, {"host": "far"}, None])
def test_a_dead_owners_lock_and_drafts_are_cleared(tmp_path, monkeypatch, changes):
    monkeypatch.setattr(output_lock, "SILENT_SECONDS", 0.3)
    lock = tmp_path / ".r[1].nc.lock"
    with OutputLock(tmp_path / "r[1].nc"):
        signed = lock.read_text()
    time.sleep(0.05)  # for a last beat
    lock.write_text("" if changes is None else json.dumps({**json.loads(signed), **changes}))
    for name in "r[1].nc", "r1.nc", "r[1].nc.other":
        (tmp_path / f".{name}.0123abcd.partial").touch()
    with OutputLock(tmp_path / "r[1].nc") as held:
        held.check()
    left = sorted(file.name for file in tmp_path.iterdir())
    assert left == [".r1.nc.0123abcd.partial", ".r[1].nc.other.0123abcd.partial"]


def test_an_owner_that_was_taken_for_dead_does_not_write(tmp_path):
    with OutputLock(tmp_path / "r.nc") as held:
        resign(tmp_path / ".r.nc.lock", token="another", host="far")
        with pytest.raises(InputError, match="another job"):
            held.check()
    assert (tmp_path / ".r.nc.lock").exists()
