"""Small traces to replay, each request as (seconds, action, offset, length)."""

WORKED_EXAMPLE = [
    (0, "write", 0, 8192),
    (1, "write", 3 * 4096, 4096),
    (10, "read", 5 * 4096, 4096),
    (11, "write", 3 * 4096, 8192),
]
"""With a point every 10 s, interval 1 writes blocks 0, 1 and 3, and interval 2 writes 3 and 4."""


def iolog(path, requests):
    """Writes them as a fio log."""
    lines = (
        f"{round(time * 1e6)} disk {action} {offset} {length}\n" for time, action, offset, length in requests
    )
    path.write_text("fio version 3 iolog\n" + "".join(lines))
    return path
