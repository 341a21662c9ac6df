"""`distinv submit`: check a command line, and hand it to SLURM."""

import os
import shutil
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from distinv.cli.batch_script import BatchScript, Code, quoted
from distinv.cli.job import json_option, print_json
from distinv.cli.main import COMMANDS, Exit, load_command
from distinv.errors import InputError
from distinv.io.atomic import check_writable
from distinv.io.reading import split_name
from distinv.parallel.communicator import communicator
from distinv.parallel.threads import users_environment

_COUNT = click.IntRange(min=1)
# Of SLURM's variables, these are the user's settings. The others describe a running job.
_SETTINGS = ("CONF", "CLUSTERS", "DEBUG_FLAGS", "HINT", "JWT", "MPI_TYPE", "TIME_FORMAT", "UMASK")


@click.command(context_settings={"allow_interspersed_args": False})
@click.option("--nodes", type=_COUNT, metavar="N", help="Nodes; by default, as the tasks need.")
@click.option("--tasks", "--ntasks", type=_COUNT, metavar="N", help="Ranks in all.")
@click.option("--tasks-per-node", type=_COUNT, metavar="N", help="Ranks on each node.")
@click.option(
    "--time",
    default="1:00:00",
    envvar="SBATCH_TIMELIMIT",
    metavar="HH:MM:SS",
    help="Time limit of each run of the job. [default: SBATCH_TIMELIMIT, or one hour]",
)
@click.option("--memory", metavar="SIZE", help="For each node, such as 64G.")
@click.option("--partition", metavar="NAME", help="SLURM's partition to run in.")
@click.option("--account", metavar="NAME", help="SLURM's account to charge.")
@click.option("--module", "modules", multiple=True, metavar="NAME", help="Load it. Repeatable.")
@click.option(
    "--sbatch",
    "more_options",
    multiple=True,
    metavar="--NAME=VALUE",
    help="Any other option of sbatch. Repeatable.",
)
@click.option(
    "--array",
    type=_COUNT,
    metavar="N",
    help="Split `sola` into N jobs of this size, and merge their parts in one more.",
)
@click.option("--dry-run", is_flag=True, help="Print the script, and submit nothing.")
@json_option
@click.argument("arguments", nargs=-1, required=True, metavar="COMMAND [ARGUMENTS]...")
def command(
    arguments: tuple[str, ...],
    modules: tuple[str, ...],
    more_options: tuple[str, ...],
    array: int | None,
    dry_run: bool,
    as_json: bool,
    **asked: Any,
) -> Exit:
    """Run a distinv command as a SLURM job, which requeues itself when it stops with a checkpoint.

    \b
        distinv submit --nodes 2 --tasks 64 --time 2:00:00 solve P.h5 --lambda 0.1 -o R.nc
    """
    if dry_run and as_json:
        raise click.UsageError("--dry-run prints a script, not JSON. Give one of the two.")
    words = list(arguments[arguments[0] == "distinv" :])
    flags = _parsed(words)
    script = BatchScript(words, _resources(**asked), more_options, modules)
    scripts = [script] if array is None else _array_and_merge(script, flags, array)
    texts = [one.text() for one in scripts]

    def act() -> None:
        for path in _missing_inputs(flags):
            click.echo(f"warning: {quoted(str(path))} does not exist yet", err=True)
        if dry_run:
            if names := scripts[0].overriding_variables():
                remedy = "Unset that before you submit it."
                click.echo(f"warning: {', '.join(names)} overrides the script. {remedy}", err=True)
            click.echo(_as_one_script(texts), nl=False)
            return
        if flags.get("output"):
            check_writable(flags["output"])
        jobs: list[str] = []
        for text, one in zip(texts, scripts, strict=True):
            jobs.append(_sbatch(text, one.options(), after=jobs))
            click.echo(f"submitted job {jobs[-1]} ({one.arguments[0]})", err=as_json)
        if as_json:
            print_json({"jobs": jobs})

    communicator().on_root(act)
    return Exit.DONE


def _parsed(words: Sequence[str]) -> Mapping[str, Any]:
    """The command's options. A typing error should show now, not after the wait in the queue."""
    if not words or words[0] not in COMMANDS or words[0] == "submit":
        given = repr(words[0]) if words else "nothing"
        raise click.UsageError(f"{given} is no command to submit. Give one such as solve or sola.")
    with load_command(words[0]).make_context(f"distinv {words[0]}", list(words[1:])) as context:
        return context.params


def _resources(
    nodes: int | None,
    tasks: int | None,
    tasks_per_node: int | None,
    memory: str | None,
    **others: Any,
) -> dict[str, Any]:
    if nodes and tasks and not nodes <= tasks <= nodes * (tasks_per_node or tasks):
        raise InputError(f"{tasks} tasks do not fit {nodes} nodes. Change one, or leave it out.")
    if not (nodes or tasks or tasks_per_node):
        tasks = 1
    counts = {"nodes": nodes, "ntasks": tasks, "ntasks-per-node": tasks_per_node}
    return {**counts, "mem": memory, **others}


def _array_and_merge(whole: BatchScript, flags: Mapping[str, Any], count: int) -> list[BatchScript]:
    if whole.arguments[0] != "sola" or flags["only"] is not None:
        raise InputError("--array splits all the targets of `sola`. Give it without --only.")
    if flags["engine"] == "sampled":
        raise InputError("engine sampled does all targets at once. Leave out --array.")
    output = flags["output"].absolute()
    folder = f"{output}.parts"

    def part(number: str) -> Code:
        return Code(f"{quoted(folder)}/{number}-of-{count}.nc")

    own = part('"$SLURM_ARRAY_TASK_ID"')
    # With `auto`, each part might invert the same matrix. Of two values for a flag the last counts.
    engine = ["--engine", "lsqr"] if flags["engine"] == "auto" else []
    share = ["--only", Code(f'"$SLURM_ARRAY_TASK_ID"::{count}'), "-o", own]
    end = [*whole.arguments, "--"].index("--")
    parts = replace(
        whole,
        arguments=[*whole.arguments[:end], *engine, *share, *whole.arguments[end:]],
        resources={**whole.resources, "array": f"0-{count - 1}"},
        # A part from an earlier array must not stand in for one that fails now.
        preparations=[["mkdir", "-p", folder], ["rm", "-f", own]],
    )
    alone = {"nodes": None, "ntasks": 1, "ntasks-per-node": None}
    merge = replace(
        whole,
        arguments=["merge", part(f"{{0..{count - 1}}}"), "-o", str(output)],
        resources={**whole.resources, **alone},
    )
    return [parts, merge]


def _missing_inputs(flags: Mapping[str, Any]) -> Iterator[Path]:
    for name, value in flags.items():
        for path in value if isinstance(value, tuple) else [value]:
            is_input = isinstance(path, Path) and name not in ("output", "folder")
            if is_input and not split_name(path)[0].exists():
                yield path


def _as_one_script(texts: Sequence[str]) -> str:
    """The batch script; or for an array, a shell script that submits it and its merge."""
    if len(texts) == 1:
        return texts[0]
    return (
        "#!/bin/bash\n# Run this with bash. It submits the array, and a merge that waits for it.\n"
        f"set -e\n\nsubmit_array() {{\nsbatch --parsable <<'END'\n{texts[0]}END\n}}\n"
        'array=$(submit_array)\n\nsbatch --dependency="afterany:${array%%;*}" '
        f"<<'END'\n{texts[1]}END\n"
    )


def _environment() -> dict[str, str]:
    """What the job inherits: nothing that describes the job from which it may be submitted."""
    kept = tuple(f"SLURM_{name}" for name in _SETTINGS) if "SLURM_JOB_ID" in os.environ else "SLURM"
    return {
        name: value
        for name, value in users_environment().items()
        if name.startswith(kept) or not name.startswith(("SLURM_", "SBATCH_ARRAY_INX"))
    }


def _sbatch(text: str, options: Sequence[str], after: Sequence[str]) -> str:
    """Submit a script, and return the job's number."""
    if shutil.which("sbatch") is None:
        raise InputError("sbatch is not here. Submit from a login node, or print with --dry-run.")
    # After any ending: the merge names the parts that are missing, where SLURM would just wait.
    waiting = [f"--dependency=afterany:{job}" for job in after]
    # SBATCH_PARTITION and the like override a script's options, but not the command line's.
    line = ["sbatch", "--parsable", *options, *waiting]
    done = subprocess.run(line, input=text, capture_output=True, text=True, env=_environment())
    if done.returncode:
        queued = f" Job {after[0]} is queued; merge its parts yourself." if after else ""
        raise InputError(
            f"SLURM refused the job ({' '.join(done.stderr.split())}). Check the partition, the "
            f"account and the size.{queued}"
        )
    click.echo(done.stderr, err=True, nl=False)
    return done.stdout.split()[-1].split(";")[0]
