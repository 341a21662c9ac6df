"""Writing a figure in the format that its name asks for."""

from pathlib import Path

from matplotlib.figure import Figure

from distinv.errors import InputError
from distinv.io.atomic import replacing

FORMATS = ("png", "pdf", "svg")


def format_of(path: Path) -> str:
    ending = path.suffix.lower().removeprefix(".")
    if ending not in FORMATS:
        raise InputError(f"{path}: its name gives no known format. End it in .png, .pdf or .svg.")
    return ending


def save_figure(figure: Figure, path: Path, dpi: float = 150) -> None:
    with replacing(path) as draft:
        try:
            figure.savefig(draft, format=format_of(path), dpi=dpi, bbox_inches="tight")
        except ValueError as error:
            if "Parse" not in str(error):  # Matplotlib has no class for this error
                raise
            raise InputError(
                f"{path}: a title or label has broken mathematics between dollar signs. "
                f"Mend it, or write \\$ for a plain sign.{error}"
            ) from None
