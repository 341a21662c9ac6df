import pytest

from distinv.parallel.processor import slow_kernels

AVX2 = {"avx", "avx2", "fma"}
AVX512 = AVX2 | {"avx512f", "avx512vl", "avx512bw", "avx512dq"}


@pytest.mark.parametrize(
    ("kernel", "flags", "lacking"),
    [
        ("Haswell", AVX512, "AVX-512"),
        ("Prescott", AVX2, "AVX2"),
        ("SkylakeX", AVX512, None),
        ("Cooperlake", AVX512, None),
        ("Zen", AVX2, None),
        ("Haswell", AVX2 | {"avx512f"}, None),
        ("neoversen1", set(), None),
    ],
)
def test_a_kernel_is_slow_only_beside_a_wider_processor(kernel, flags, lacking):
    said = list(slow_kernels([{"internal_api": "openblas", "architecture": kernel}], flags))
    assert [f"processor has {lacking}." in one for one in said] == [True] * bool(lacking)
