import sys

from tests.support import run

SOURCE = """
from distinv.operators.jit import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), double(0.25), sum(double.stats.cache_hits.values()))
"""


def test_a_damaged_cache_file_only_costs_a_compilation(tmp_path):
    script, cache = tmp_path / "script.py", tmp_path / "cache"
    script.write_text(SOURCE)

    def printed():
        return run([sys.executable, script], env={"NUMBA_CACHE_DIR": str(cache)}).stdout

    assert printed() == "42 0.5 0\n"
    first, _ = (file for file in cache.rglob("*") if file.is_file())
    content = bytearray(first.read_bytes())
    content[content.index(b"ELF") + 80] ^= 0xFF
    first.write_bytes(content)
    assert printed() == "42 0.5 1\n"
