"""Run the seeded ill-posed problems, and list each run that is unsolved or wrongly converged.

python scripts/ill_posed.py [COUNT [METHOD]]

It needs the packages of the tests. It fails if a run is wrong, or if `auto` solves under 99 %.
"""

import sys
from collections import Counter
from pathlib import Path

import distinv

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.solvers.ill_posed import case, tolerance

MOST_PASSES = 20_000


def main(count="1000", method="auto"):
    verdicts = Counter()
    for seed in range(int(count)):
        one = case(seed)
        try:
            result = one.solve(method=method, callback=lambda now: now.passes > MOST_PASSES)
        except distinv.InputError:  # this method does not take this objective
            continue
        verdict = one.verdict(result, tolerance(result, one.arguments))
        verdicts[verdict] += 1
        if verdict != "solved":
            print(f"{seed} {verdict}: {one.title}; {result.method}, {result.reason}", flush=True)
    print(", ".join(f"{verdicts[name]} {name}" for name in ("solved", "unsolved", "wrong")))
    too_few = method == "auto" and verdicts["solved"] < 0.99 * verdicts.total()
    return 1 if verdicts["wrong"] or too_few else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
