"""The text of a SLURM batch script for a distinv command line."""

import os
import re
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from distinv.errors import InputError

_WARNING_SECONDS = 60
_ODD_VARIABLES = {"time": "TIMELIMIT", "mem": "MEM_PER_NODE", "array": "ARRAY_INX"}

_LAUNCH = """\
# A job that was submitted from inside another inherits the variables of that one's step.
unset "${!SLURM_STEP_@}" "${!SLURM_PTY_@}" "${!SLURM_CPU_BIND@}" "${!SLURM_SRUN_@}" \\
    PMI_{FD,JOBID,RANK,SIZE} PMIX_{NAMESPACE,RANK} "${!PMIX_SERVER_@}"
[[ ${SLURM_MEM_PER_CPU:-} && ${SLURM_MEM_PER_NODE:-} ]] && unset SLURM_MEM_PER_{CPU,NODE}

# srun reports the signal with which it ends the last ranks, so rank 0 leaves the true code here.
export DISTINV_EXIT_FILE=$PWD/.distinv-$SLURM_JOB_ID.exit SLURM_EXPORT_ENV=ALL
[[ -w $PWD ]] || DISTINV_EXIT_FILE=$HOME/.distinv-$SLURM_JOB_ID.exit
rm -f -- "$DISTINV_EXIT_FILE"

# The launcher must match the MPI library. DISTINV_LAUNCHER overrides this choice.
words=${DISTINV_LAUNCHER:-$("${distinv[@]}" doctor --launcher)} || exit
read -ra launcher <<<"$words"

"${launcher[@]}" "${distinv[@]}" "${arguments[@]}" &
step=$!
trap 'kill -USR1 "$step"' USR1
trap 'cancelled=yes; kill -USR1 "$step"' TERM
while kill -0 "$step" 2>/dev/null; do wait "$step"; done # a signal cuts `wait` short
wait "$step"
status=$?
[[ $status != 0 && -s $DISTINV_EXIT_FILE ]] && status=$(<"$DISTINV_EXIT_FILE")
rm -f -- "$DISTINV_EXIT_FILE"

# 75 means that it stopped with a checkpoint. The limit ends a job that never gets further.
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < ${DISTINV_REQUEUES:-20})); then
    [[ ${cancelled:-} ]] || scontrol requeue "$job"
fi
exit "$status"
"""


class Code(str):
    """A word that the shell is meant to expand. All other words stay text."""


def quoted(word: str) -> str:
    """`word` for bash, on one line: sbatch reads line by line, and refuses some bytes."""
    if isinstance(word, Code):
        return word
    if word.isprintable():
        return shlex.quote(word)
    plain = set(range(32, 127)) - set(b"'\\")
    spelled = (chr(byte) if byte in plain else f"\\x{byte:02x}" for byte in os.fsencode(word))
    return f"$'{''.join(spelled)}'"


def time_in_seconds(text: str) -> int:
    """One of SLURM's ways to write a time limit. 0 is none."""
    if text.lower() in ("unlimited", "infinite"):
        return 0
    match = re.fullmatch(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?", text)
    if not match:
        raise InputError(f"--time is {text!r}. Give MINUTES, HH:MM:SS or DAYS-HH:MM:SS.")
    days, *parts = match.groups()
    numbers = [int(part) for part in parts if part is not None]
    units = (3600, 60, 1) if days is not None or len(numbers) == 3 else (60, 1)
    return 86400 * int(days or 0) + sum(map(int.__mul__, numbers, units))


def _directive(option: str) -> str:
    if not (option.isprintable() and re.fullmatch(r"--[a-z][a-z-]*(=.+)?", option)):
        raise InputError(f"{option!r} is no option for sbatch. Give --NAME or --NAME=VALUE.")
    name, _, value = option.partition("=")
    if re.search(r"""[\s"'#\\]""", value):
        option = '{}="{}"'.format(name, re.sub(r'(["\\])', r"\\\1", value))
    return f"#SBATCH {option}"


@dataclass(frozen=True)
class BatchScript:
    arguments: Sequence[str]
    """What follows `distinv`."""
    resources: Mapping[str, object]
    """sbatch's options by name. Those that are None are left out."""
    more_options: Sequence[str]
    modules: Sequence[str]
    preparations: Sequence[Sequence[str]] = ()
    """Commands to run first."""

    def text(self) -> str:
        lines = [
            # `module` is a shell function that only a login shell is sure to have.
            "#!/bin/bash -l" if self.modules else "#!/bin/bash",
            *map(_directive, [*self._names(), *self.options()]),
            "",
            *(f"module load {quoted(name)} || exit" for name in self.modules),
            f"cd {quoted(str(Path.cwd()))} || exit",
            *(f"{_line(words)} || exit" for words in self.preparations),
            f"distinv=({_line([sys.executable, '-P', '-m', 'distinv'])})",
            f"arguments=({_line(self.arguments)})",
            # The last task of an array has the whole array's number as its SLURM_JOB_ID.
            "job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
            if "array" in self.resources
            else "job=$SLURM_JOB_ID",
        ]
        return "\n".join([*lines, "", _LAUNCH])

    def _names(self) -> list[str]:
        log = "%x-%A_%a.log" if "array" in self.resources else "%x-%j.log"
        return [f"--job-name=distinv-{self.arguments[0]}", f"--output={log}"]

    def overriding_variables(self) -> list[str]:
        """Those of the environment that sbatch would put before the script's own options."""
        found = []
        for name, _, value in (option[2:].partition("=") for option in self.options()):
            variable = "SBATCH_" + _ODD_VARIABLES.get(name, name.upper().replace("-", "_"))
            found += [variable] if value and os.environ.get(variable, value) != value else []
        return found

    def options(self) -> list[str]:
        """What was asked of sbatch, and what a requeue needs."""
        given = self.resources.items()
        options = [f"--{name}={value}" for name, value in given if value is not None]
        options += ["--open-mode=append", "--requeue"]
        # For nodes that cannot ask SLURM for the end time. The signal may come a minute early.
        if time_in_seconds(str(self.resources["time"])) > 10 * _WARNING_SECONDS:
            options.append(f"--signal=B:USR1@{_WARNING_SECONDS}")
        return [*options, *self.more_options]


def _line(words: Sequence[str]) -> str:
    return " ".join(map(quoted, words))
