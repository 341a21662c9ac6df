"""Whether BLAS and the compiled kernels use the widest instructions that the processor has."""

import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

# From the widest down: the processor's flags, and the kernels of OpenBLAS and BLIS that use them.
_LEVELS = {
    "AVX-512": (
        {"avx512f", "avx512vl", "avx512bw", "avx512dq"},
        "skylakex|cooperlake|sapphirerapids|skx|zen[4-9]",
    ),
    "AVX2": ({"avx2", "fma"}, "haswell|zen|excavator"),
    "AVX": ({"avx"}, "sandybridge|bulldozer|piledriver|steamroller"),
}


def processor_flags() -> set[str]:
    """Empty where the system does not say, or the processor is no x86."""
    with suppress(OSError):
        if found := re.search(r"^flags\s*:(.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return set(found[1].split())
    return set()


def slow_kernels(pools: Sequence[Mapping[str, Any]], flags: Collection[str]) -> Iterator[str]:
    """A warning for each library that runs narrower code. `pools` are from threadpoolctl."""
    best = next((name for name, (needed, _) in _LEVELS.items() if needed <= {*flags}), None)
    if best is None:
        return
    for pool in pools:
        kernel, library = pool.get("architecture"), pool["internal_api"]
        if library == "mkl":  # it does not name its kernel, and picks well unless it is capped
            cap = os.environ.get("MKL_ENABLE_INSTRUCTIONS", "")
            if cap and not cap.startswith((best.replace("-", ""), "AVX512", "AVX10")):
                yield _capped("MKL", "MKL_ENABLE_INSTRUCTIONS", best)
        elif kernel and not re.match(_LEVELS[best][1], kernel, re.IGNORECASE):
            variable = "OPENBLAS_CORETYPE" if library == "openblas" else "BLIS_ARCH_TYPE"
            remedy = f"Unset {variable}" if variable in os.environ else "Upgrade NumPy and SciPy"
            yield (
                f"BLAS runs its {kernel} kernel, though the processor has {best}. Dense work, such "
                f"as SOLA's engine direct, may take twice as long. {remedy}."
            )
    if os.environ.get("NUMBA_CPU_NAME") == "generic":
        yield _capped("Numba", "NUMBA_CPU_NAME", best)


def _capped(library: str, variable: str, best: str) -> str:
    return f"{variable}={os.environ[variable]} keeps {library} from using {best}. Unset it."
