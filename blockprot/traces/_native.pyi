from blockprot.traces.requests import Ints

def scan(
    text: bytes, delimiter: bytes, kinds: str, ragged: bool, out: Ints, /
) -> list[list[bytes]] | None: ...
def merge(
    starts: Ints,
    ends: Ints,
    other_starts: Ints,
    other_ends: Ints,
    shifts: Ints,
    stays: Ints,
    blocks: Ints,
    bits: int,
    /,
) -> tuple[int, int]: ...
