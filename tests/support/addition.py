"""A third party's layer: the difference between new and old, with wraparound."""

from blockprot.layers import COUPLED


class Addition:
    keeps = COUPLED
    reads_old = True

    def couple(self, old, new):
        return new - old

    def compose(self, earlier, later):
        return earlier + later

    def undo(self, delta, new):
        return new - delta

    def redo(self, delta, old):
        return old + delta


class Unfinished:
    keeps = COUPLED


def install(folder, monkeypatch):
    """Registers both as a package on the path would."""
    info = folder / "addition_layer-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: addition-layer\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        f"[blockprot.layers]\naddition = {__name__}:Addition\nunfinished = {__name__}:Unfinished\n"
    )
    monkeypatch.syspath_prepend(folder)
