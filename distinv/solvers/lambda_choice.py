"""λ as given."""
from dataclasses import dataclass
from distinv.arrays import number
@dataclass
class LambdaChoice:
    given: float
    @classmethod
    def checked(cls, lam, *a): return cls(number(lam, "lambda", least=0))
    def run(self, minimiser, z, problem): return minimiser(self.given, z), None
