import pytest

from blockprot.traces import Op, TraceOptions, open_trace


class Read(list):
    """(nanoseconds since the first request, volume, operation, offset, length) for each request."""

    def __init__(self, paths, **options):
        trace = open_trace(paths, TraceOptions(**options))
        rows = [row for batch in trace for row in zip(*(c.tolist() for c in batch.columns()), strict=True)]
        super().__init__(
            (time - rows[0][0], trace.volumes[volume], Op(op).name[0], offset, length)
            for time, volume, op, offset, length in rows
        )
        self.format, self.warnings, self.stage = trace.format, trace.findings.warnings, trace.findings.stage


@pytest.fixture(params=["native", "twin"])
def either_backend(request, monkeypatch):
    if request.param == "native":
        pytest.importorskip("blockprot.traces._native")
    monkeypatch.setattr("blockprot.traces.backend.IS_NATIVE", request.param == "native")


@pytest.fixture
def save(tmp_path):
    def write(content, name="trace"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(save):
    """Reads a trace from its content, or from its paths."""
    return lambda what, **options: Read(save(what) if isinstance(what, str | bytes) else what, **options)


@pytest.fixture
def small_batches(monkeypatch):
    """Makes a small trace cross every kind of boundary."""
    monkeypatch.setattr("blockprot.traces.ordering.BATCH_REQUESTS", 7)
    monkeypatch.setattr("blockprot.traces.windows.SLACK_RUNS", 3)
    for name in ("HEAD_BYTES", "CHUNK_BYTES", "_READ_BYTES"):
        monkeypatch.setattr(f"blockprot.traces.source.{name}", 1001)
