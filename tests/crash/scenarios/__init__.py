"""What a volume is doing when the power goes. Each scenario sets its scene, and then calls `life.record()`."""

from tests.crash.scenarios import elsewhere, everyday, repairs

SCENARIOS = {
    name: function
    for module in (everyday, elsewhere, repairs)
    for name, function in vars(module).items()
    if hasattr(function, "modes")
}
