"""Real recoveries into scratch space, beside what was predicted for them."""

from blockprot.experiments.drill.results import Drill, Recovery, Verdict
from blockprot.experiments.drill.run import drill

__all__ = ["Drill", "Recovery", "Verdict", "drill"]
