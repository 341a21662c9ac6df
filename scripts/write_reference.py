"""Write the reference pages from `--help` and the docstrings: python scripts/write_reference.py"""

import inspect
from pathlib import Path

import click
from numpydoc.docscrape import NumpyDocString

import distinv
from distinv.cli.main import COMMANDS, load_command

FOLDER = Path(__file__).parents[1] / "docs/reference"
STAMP = "<!-- Written by scripts/write_reference.py. Change the source, and run that. -->\n"
INTERNAL = "inside the package"


def commands_page():
    lines = [STAMP, "# Commands\n", "Each section is what `distinv COMMAND --help` prints."]
    lines += ["[Running distinv](../commands.md) has what all commands share.\n"]
    lines += ["| command | does |", "|---|---|"]
    lines += [f"| [{name}](#{name}) | {summary} |" for name, summary in COMMANDS.items()]
    for name in COMMANDS:
        command = load_command(name)
        context = click.Context(
            command,
            info_name=f"distinv {name}",
            terminal_width=100,
            help_option_names=["-h", "--help"],
        )
        lines += [f"\n## {name}\n", "```text", command.get_help(context), "```"]
    return "\n".join(lines) + "\n"


def call_of(name, thing):
    """The signature, without types and private arguments."""
    arguments = [
        one.replace(annotation=one.empty)
        for key, one in inspect.signature(thing).parameters.items()
        if key != "self" and not key.startswith("_")
    ]
    return f"{name}{inspect.Signature(arguments)}"


def described(name, thing, level):
    page = NumpyDocString(inspect.getdoc(thing))
    lines = [f"\n{'#' * level} {name}\n"]
    if page["Parameters"] or not inspect.isclass(thing):
        lines += ["```text", call_of(name, thing), "```\n"]
    lines += [*page["Summary"], "", *page["Extended Summary"]]
    for section in "Parameters", "Other Parameters", "Attributes", "Returns":
        lines += [f"\n**{section}**\n"] if page[section] else []
        for entry in page[section]:
            head = (
                f"`{entry.name}`" + f" ({entry.type})" * bool(entry.type)
                if entry.name
                else entry.type
            )
            lines.append(": ".join(filter(None, [f"- {head}", " ".join(entry.desc)])))
    if page["Examples"]:
        lines += ["\n```pycon", *page["Examples"], "```"]
    return lines


def members(name, kind):
    """Its own public methods and properties. Those of all results stand once, under the first."""
    lines, properties = [], []
    for key in (key for key in dir(kind) if not key.startswith("_")):
        found = inspect.getattr_static(kind, key, None)
        function = getattr(found, "fget", None) or getattr(found, "func", None)
        method = function or getattr(found, "__func__", found)
        if not inspect.isfunction(method) or not method.__module__.startswith("distinv"):
            continue
        text = inspect.getdoc(getattr(kind, key)) or ""
        summary = " ".join(text.split("\n\n")[0].split())
        if INTERNAL in summary or (key not in vars(kind) and name != "Result"):
            continue
        if function:
            properties.append(f"- `{key}`: {summary}")
        else:
            lines += described(f"{name}.{key}", getattr(kind, key), 3)
    return (["\n**Properties**\n", *properties] if properties else []) + lines


def python_page():
    names = sorted(distinv.__all__, key=lambda name: (name[0].isupper(), name))
    lines = [STAMP, "# Python reference\n", "Each section is what `help()` shows."]
    lines += [
        "What this page names is public, and keeps working in later releases. Nothing else is."
    ]
    lines += ["[Python and notebooks](../python.md) is the introduction.\n"]
    lines += [" · ".join(f"[{name}](#{name.lower()})" for name in names)]
    for name in names:
        thing = getattr(distinv, name)
        lines += described(name, thing, 2) + (
            members(name, thing) if inspect.isclass(thing) else []
        )
    return "\n".join(lines) + "\n"


PAGES = {FOLDER / "commands.md": commands_page, FOLDER / "python.md": python_page}

if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for path, page in PAGES.items():
        path.write_text(page())
