"""The protocol for layers, and how one is found by the name of its mode."""

from functools import cache

from blockprot.errors import InputError
from blockprot.layers.protocol import COUPLED, NEW, NOTHING, OLD, Layer, Reversible

__all__ = ["COUPLED", "NEW", "NOTHING", "OLD", "Layer", "Reversible", "load_layer", "modes"]

_GROUP = "blockprot.layers"


def modes() -> list[str]:
    """The names of the installed layers."""
    from importlib.metadata import entry_points

    return sorted(entry_points(group=_GROUP).names)


@cache
def load_layer(mode: str) -> Layer:
    from importlib.metadata import entry_points  # Slow, and listing points needs no layer.

    found = entry_points(group=_GROUP, name=mode)
    if not found:
        raise InputError(f"There is no mode {mode!r}; the installed ones are {', '.join(modes())}.")
    layer = found[mode].load()()
    if not isinstance(layer, Layer) or (layer.keeps == COUPLED and not isinstance(layer, Reversible)):
        raise InputError(
            f"Mode {mode!r} cannot be used: {found[mode].value} does not follow the layer protocol."
        )
    return layer
