"""How paths become a problem: the flags of `distinv build`, and the keywords that follow them."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike

from distinv.arrays import number
from distinv.errors import InputError
from distinv.groups import EVENT, STATION

HYPOCENTRE = "hypocentre"
TERMS = (EVENT, STATION, HYPOCENTRE)
ANISOTROPY = ("2psi", "4psi")
KERNELS = ("ray", "finite-frequency")
FIRST_ENDS = (EVENT, STATION)
_SPELLINGS = {"hypocenter": HYPOCENTRE, "2ψ": "2psi", "4ψ": "4psi"}


@dataclass(frozen=True)
class Choices:
    """`distinv.build` explains each."""

    sigma: ArrayLike | None = None
    reference_velocity: float | None = None
    earth_model: str | None = None
    skip_bad: bool = False
    keep_partial: bool = False
    correct: tuple[str, ...] = ()
    crust: Path | None = None
    kernel: str = "ray"
    period: float | None = None
    first_end: str | None = None
    terms: tuple[str, ...] = ()
    relative: bool = False
    anisotropy: tuple[str, ...] = ()
    refine: int | None = None
    min_size: float | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Checked, from the arguments of a call, which may hold others."""
        names = {field.name for field in dataclasses.fields(cls)}
        given = {k: v for k, v in arguments.items() if k in names and v is not None}
        for name in ("reference_velocity", "period", "min_size"):
            if name in given:
                given[name] = number(given[name], f"the {name.replace('_', ' ')}", above=0)
        if "refine" in given:
            given["refine"] = number(given["refine"], "refine", least=1)
        elif "min_size" in given:
            raise InputError("--min-size limits the splitting of cells. Give --refine too.")
        if "crust" in given:
            given["crust"] = Path(given["crust"])
        given["correct"] = _listed(given.get("correct", ()))
        for name, known in {"terms": TERMS, "anisotropy": ANISOTROPY}.items():
            listed = [_one_of(word, known, name) for word in _listed(given.get(name, ()))]
            given[name] = tuple(word for word in known if word in listed)
        for name, known in {"kernel": KERNELS, "first_end": FIRST_ENDS}.items():
            if name in given:
                _one_of(given[name], known, name)
        # What lies outside the grid is then taken to delay all of an event's arrivals alike.
        given["keep_partial"] = bool(given.get("keep_partial") or given.get("relative"))
        return cls(**given)


def _listed(names: str | Sequence[str]) -> tuple[str, ...]:
    words = (
        names
        if isinstance(names, Iterable) and not isinstance(names, str)
        else str(names).split(",")
    )
    plain = (str(word).strip().lower() for word in words)
    return tuple(dict.fromkeys(_SPELLINGS.get(word, word) for word in plain if word))


def _one_of(word: str, known: Sequence[str], name: str) -> str:
    if word not in known:
        raise InputError(f"{name}: there is no {word!r}. Choose from {', '.join(known)}.")
    return word
