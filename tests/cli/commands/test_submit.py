import os
import shutil
import sys

import pytest

from distinv.cli.batch_script import time_in_seconds
from tests.support import ROOT, require, run

ODD = "a b 'c' \"d\" $(touch e) `f` $HOME \\ {0..1}* é\r\n#SBATCH --nodes=9\nEND\n" + os.fsdecode(
    b"\xff"
)
SOLVE = ["solve", "p.h5", "--lambda", "1", "-o", "r.nc"]


@pytest.fixture
def execute(tmp_path, monkeypatch):
    """Run a script with stand-ins for the launcher and scontrol, and return the calls to each."""
    folder = tmp_path / "it's $here"
    folder.mkdir()
    monkeypatch.chdir(folder)
    for name, code in ("launch", "$CODE"), ("scontrol", 0), ("sbatch", 0):
        keep = f'cat >{tmp_path}/"script$#"; echo "41;cluster"' if name == "sbatch" else ""
        stand_in = tmp_path / name
        stand_in.write_text(f'#!/bin/bash\nprintf \'%s\\0\' "$@" >"$0.calls"\n{keep}\nexit {code}')
        stand_in.chmod(0o755)

    def call(script, code=0, **env):
        (tmp_path / "job.sh").write_text(script)
        env |= {"DISTINV_LAUNCHER": "launch", "CODE": str(code), "SLURM_JOB_ID": "41"}
        done = run(["bash", tmp_path / "job.sh"], env={**env, "PATH": f"{tmp_path}:{os.defpath}"})
        assert done.returncode == code, done.stderr
        calls = {}
        for file in tmp_path.glob("*.calls"):
            calls[file.stem] = os.fsdecode(file.read_bytes()).split("\0")[:-1]
            file.unlink()
        return calls

    return call


def test_the_script_holds_the_resources_and_odd_names_stay_text(cli, execute):
    line = ["solve", ODD, "--lambda", "1", "-o", f"{ODD}.nc"]
    size = ["--nodes", 2, "--tasks", 8, "--time", "2:00:00", "--partition", "p", "--account", "a"]
    script = cli("submit", *size, "--sbatch", "--comment=a #b", "--dry-run", *line).stdout
    directives = [text[8:] for text in script.splitlines() if text.startswith("#SBATCH")]
    wanted = ["--nodes=2", "--ntasks=8", "--time=2:00:00", "--partition=p", "--account=a"]
    assert {*wanted, '--comment="a #b"', "--requeue"} <= set(directives)
    assert "--nodes=9" not in directives
    assert execute(script) == {"launch": [sys.executable, "-P", "-m", "distinv", *line]}
    assert not os.listdir()


def test_only_exit_code_75_requeues_and_not_for_ever(cli, execute):
    script = cli("submit", "--dry-run", "--", "distinv", *SOLVE).stdout
    assert execute(script, 75)["scontrol"] == ["requeue", "41"]
    assert "scontrol" not in execute(script, 3)
    assert "scontrol" not in execute(script, 75, SLURM_RESTART_COUNT="20")


def test_an_array_prints_a_script_that_submits_the_parts_and_their_merge(cli, execute, tmp_path):
    line = ["sola", "p.h5", "--eta", "1", "--radius", "5", "-o", ODD]
    calls = execute(
        cli("submit", "--array", 3, "--dry-run", *line).stdout.replace(
            "--parsable", "--parsable -v"
        )
    )
    assert calls["sbatch"] == ["--dependency=afterany:41"]
    parts = [f"{os.getcwd()}/{ODD}.parts/{number}-of-3.nc" for number in range(3)]
    array = execute((tmp_path / "script2").read_text(), SLURM_ARRAY_TASK_ID="1")["launch"]
    assert array[4:] == [*line, "--engine", "lsqr", "--only", "1::3", "-o", parts[1]]
    merge = execute((tmp_path / "script1").read_text())["launch"]
    assert merge[4:] == ["merge", *parts, "-o", f"{os.getcwd()}/{ODD}"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (["slove"], "no command to submit"),
        (SOLVE[:-2], "Missing option '-o'"),
        (["--time", "2h", *SOLVE], "--time is '2h'"),
        (["--partition", "a\nb", *SOLVE], "no option for sbatch"),
        (["--nodes", 4, "--tasks", 2, *SOLVE], "do not fit"),
        (["--array", 2, *SOLVE], "--array splits"),
        ([*SOLVE[:-1], "no/folder.nc"], "folder does not exist"),
        (SOLVE, "sbatch is not here"),
    ],
)
def test_mistakes_show_before_the_queue(cli, monkeypatch, tmp_path, line, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", "")
    done = cli("submit", *line)
    assert done.returncode == 2
    assert cause in done.stderr


def test_slurms_ways_to_write_a_time():
    spelled = ["5", "5:07", "1:05:07", "2-3", "2-3:05", "2-3:05:07"]
    assert list(map(time_in_seconds, spelled)) == [300, 307, 3907, 183600, 183900, 183907]


def test_shellcheck_passes_the_batch_scripts_written_and_shipped(cli, tmp_path):
    require(shutil.which("shellcheck"), "shellcheck")
    script = tmp_path / "job.sh"
    script.write_text(cli("submit", "--module", "mpi/4", "--dry-run", *SOLVE).stdout)
    assert "\nmodule load mpi/4 || exit\n" in script.read_text()
    done = run(["shellcheck", script, *ROOT.glob("slurm/*"), ROOT / "scripts/loopback-slurm"])
    assert done.returncode == 0, done.stdout


def test_a_printed_script_warns_of_variables_that_would_override_it(cli, monkeypatch):
    monkeypatch.setenv("SBATCH_PARTITION", "debug")
    monkeypatch.setenv("SBATCH_TIMELIMIT", "0:07:00")
    done = cli("submit", "--partition", "long", "--dry-run", *SOLVE)
    assert "#SBATCH --time=0:07:00\n" in done.stdout
    assert "warning: SBATCH_PARTITION overrides" in done.stderr
