"""One trace, from one file or many, as a stream of batches."""

import itertools
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from blockprot.errors import InputError
from blockprot.progress import Progress, silent
from blockprot.traces.events import NO_TIME, OP_MASK, OTHER, STAGE_SHIFT, Findings, Parser
from blockprot.traces.options import STAGES, TraceOptions
from blockprot.traces.ordering import evenly, in_time_order, merged
from blockprot.traces.requests import Op, Requests
from blockprot.traces.source import STANDARD_INPUT, Source
from blockprot.units import format_count

_PER_CPU = re.compile(r"(.*\.blktrace\.)\d+(\.\w+)?")
_NOT_A_TRACE = re.compile(r"\..*|(readme|md5|licen[cs]e|disclaimer).*", re.IGNORECASE)


class Trace:
    """Iterate over it for batches of requests in order of time. A trace in files can be read again."""

    def __init__(self, name: str, files: Sequence[tuple[Source, Parser]], options: TraceOptions) -> None:
        self.name = name
        self.format = files[0][1].format
        self.volumes: list[str] = []
        """The names that a batch's ``volume`` indexes. It grows as the trace is read."""
        self.findings = Findings()
        """Complete once the trace has been read to its end."""
        self._files = files
        self._options = options
        self._numbers: dict[str, int] = {}

    @property
    def rereadable(self) -> bool:
        """False for standard input and other pipes."""
        return all(source.rereadable for source, _ in self._files)

    def __iter__(self) -> Iterator[Requests]:
        return self.batches()

    def batches(self, progress: Progress = silent) -> Iterator[Requests]:
        self.findings = Findings()
        sizes = [source.size for source, _ in self._files]
        total = None if None in sizes else sum(filter(None, sizes))
        streams = [self._read(*file) for file in self._files]
        batches = evenly(merged(self._checked_for_overlap(streams)))
        if self._files[0][1].staged:
            batches = self._one_stage(batches)
        count = 0
        for batch in in_time_order(self._requests(batches)):
            count += len(batch)
            progress("Reading the trace", sum(source.position for source, _ in self._files), total)
            yield batch
        if not count:
            raise self._nothing_found()
        self._report_left_out()

    def _read(self, source: Source, parser: Parser) -> Iterator[Requests]:
        for events in parser.read(self.findings):
            if not (batch := events.requests):
                continue
            numbers = np.array([self._number(name) for name in events.volumes], np.int32)
            yield replace(batch, volume=numbers.take(batch.volume))
        if source.ends_early:
            self.findings.warn(
                f"{source.name}: the compressed data is cut off; what came before was counted."
            )

    def _number(self, name: str) -> int:
        if name not in self._numbers:
            self._numbers[name] = self._numbers.setdefault(self._folded(name), len(self.volumes))
            if self._numbers[name] == len(self.volumes):
                self.volumes.append(unicodedata.normalize("NFC", name))
        return self._numbers[name]

    def _folded(self, name: str) -> str:
        """``Web`` and ``web`` are one volume, except as the names of fio's files."""
        return name if self.format == "fio" else unicodedata.normalize("NFKC", name).casefold()

    def _checked_for_overlap(self, streams: Sequence[Iterator[Requests]]) -> Sequence[Iterator[Requests]]:
        """Files that name no volume and cover the same time are more likely different disks than one."""
        if len(streams) == 1 or self._files[0][1].names_volumes:
            return streams
        starts: list[int] = []

        def watched(stream: Iterator[Requests]) -> Iterator[Requests]:
            if not (first := next(stream, None)):
                return
            starts.append(start := int(first.time_ns[0]))
            for batch in itertools.chain([first], stream):
                yield batch
            if sum(start <= other < batch.time_ns[-1] for other in starts) > 1:
                self.findings.warn(
                    "The files overlap in time and name no volume, so they were read as one disk;"
                    " if they are different disks, profile them with --each."
                )

        return [watched(stream) for stream in streams]

    def _one_stage(self, batches: Iterable[Requests]) -> Iterator[Requests]:
        """Linux logs a request at each stage. The earliest stage that the trace has stands for it."""
        chosen = STAGES.index(self._options.stage) if self._options.stage else None
        for batch in batches:
            stages = batch.op >> STAGE_SHIFT
            if chosen is None:
                chosen = int(stages.min())
            elif stages.min() < chosen and not self._options.stage:
                self.findings.warn(
                    f"{STAGES[chosen]} events were counted, since the trace starts without"
                    f" {STAGES[stages.min()]} events; choose with --stage."
                )
            self.findings.stage = STAGES[chosen]
            yield replace(batch, op=batch.op & np.uint8(OP_MASK)).where(stages == chosen)

    def _requests(self, batches: Iterable[Requests]) -> Iterator[Requests]:
        """Keeps what the chosen volume was asked to do."""
        counts, wanted = self.findings.counts, self._options.volume
        last = NO_TIME
        for batch in batches:
            if wanted is not None:
                batch = batch.where(batch.volume == self._numbers.get(self._folded(wanted), -1))
            other, empty = batch.op == OTHER, (batch.length == 0) & (batch.op < Op.FLUSH)
            counts.update(other_ops=int(np.count_nonzero(other)), zero_length=int(np.count_nonzero(empty)))
            if batch := batch.where(~(other | empty)):
                if wrapped := int(np.count_nonzero(batch.time_ns == NO_TIME)):
                    counts["wrapped_timestamps"] += wrapped
                    batch = _with_neighbours_times(batch, last)
                times = batch.time_ns
                counts["time_steps_back"] += int(np.count_nonzero(times[1:] < times[:-1]) + (times[0] < last))
                last = int(times[-1])
                yield batch

    def _nothing_found(self) -> InputError:
        wanted = self._options.volume
        if wanted is None or self._folded(wanted) in self._numbers or not self.volumes:
            return InputError(f"{self.name} holds no requests (read as {self.format}).")
        return InputError(f"{self.name} has no volume {wanted!r}; it has {list_names(self.volumes)}.")

    def _report_left_out(self) -> None:
        if count := self.findings.counts["other_ops"]:
            self.findings.warn(
                f"Left out {format_count(count, 'record')} with no read, write, trim or flush."
            )
        for name in _missing_cpus([source.path for source, _ in self._files if source.rereadable])[:1]:
            self.findings.warn(
                f"{name} was not read, and blktrace writes a file for each CPU; name the directory."
            )


def open_trace(
    paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], options: TraceOptions | None = None
) -> Trace:
    """Files, directories of them, or ``-`` for standard input. Detects the format, and reads no further."""
    # Importing pyarrow takes longer than starting a server that only records a trace.
    from blockprot.traces.detect import parser_for

    options = options or TraceOptions()
    named = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths]
    name = trace_name(named)
    distinct = {os.path.realpath(file): file for path in named for file in _files_in(path)}
    sources = [source for file in distinct.values() if (source := Source(file, len(distinct))).head.strip()]
    if not sources:
        raise InputError(f"{name} is empty.")
    files = [(source, parser_for(source, options)) for source in sources]
    for source, parser in files:
        if parser.format != files[0][1].format:
            raise InputError(
                f"{sources[0].name} is {files[0][1].format} and {source.name} is {parser.format}, so they are"
                " not one trace; profile takes --each for separate traces."
            )
    return Trace(name, files, options)


def trace_name(paths: Sequence[Path]) -> str:
    first = "standard input" if paths[0] == STANDARD_INPUT else str(paths[0])
    return f"{first} and {len(paths) - 1:,} more" if paths[1:] else first


def by_name(name: str) -> list[str | tuple[int, str]]:
    """A sort key that puts volume 9 before volume 10."""
    return [(len(part), part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def list_names(names: Sequence[str]) -> str:
    shown = sorted(names, key=by_name)[:10]
    return ", ".join(map(repr, shown)) + (f" and {len(names) - 10:,} more" if names[10:] else "")


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = [file for file in path.iterdir() if file.is_file() and not _NOT_A_TRACE.fullmatch(file.name)]
    per_cpu = [file for file in files if _PER_CPU.fullmatch(file.name)]
    if not files:
        raise InputError(f"{path} holds no trace files.")
    return sorted(per_cpu or files, key=lambda file: by_name(file.name))


def _missing_cpus(paths: Sequence[Path]) -> list[Path]:
    sets = {(path.parent, found[1]) for path in paths if (found := _PER_CPU.fullmatch(path.name))}
    siblings = (file for folder, stem in sets for file in folder.iterdir() if file.name.startswith(stem))
    return sorted(file for file in siblings if file not in paths and file.stat().st_size)


def _with_neighbours_times(batch: Requests, before: int) -> Requests:
    """A request whose time is unknown takes that of the read or write before it, so it adds no duration."""
    known = (batch.time_ns != NO_TIME) & (batch.op <= Op.WRITE)
    if before == NO_TIME:
        before = int(batch.time_ns[known.argmax()]) if known.any() else 0
    neighbours = np.append(before, batch.time_ns[known])[np.cumsum(known)]
    return replace(batch, time_ns=np.where(batch.time_ns == NO_TIME, neighbours, batch.time_ns))
