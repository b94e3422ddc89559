"""The fast ways to cut lines into fields. They give up on anything irregular, and name no faults."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.csv

from blockprot.traces import backend
from blockprot.traces.lines import Lines, decode
from blockprot.traces.rows import NANOSECONDS, Rows, Strings

WORD = "w"
WHOLE = "0"


def time_kind(tick_ns: int) -> str:
    """A number that may have a fraction. The digit is how many of its places make it nanoseconds."""
    return str(len(str(tick_ns)) - 1)


@dataclass(frozen=True)
class Tidy:
    width: int
    kinds: Mapping[int, str]
    """For each column that will be read: ``WORD``, ``WHOLE`` or a ``time_kind``."""
    ragged: bool = False

    def rows(self, lines: Lines, delimiter: str) -> Rows:
        """Raises ValueError if the lines are not regular."""
        if b"#" in lines.text:
            raise ValueError
        quoted = b'"' in lines.text
        scanned = self._scanned(lines, delimiter) if backend.IS_NATIVE and not quoted else None
        columns = scanned or self._parsed(lines, delimiter, quoted)
        return Rows(columns.__getitem__, np.arange(lines.first, lines.first + lines.count))

    def _scanned(self, lines: Lines, delimiter: str) -> Mapping[int, Strings] | None:
        width = max(self.kinds) + 1 if self.ragged else self.width
        kinds = "".join(self.kinds.get(i, "-") for i in range(width))
        values = np.empty((len(self.kinds), lines.count), np.int64)
        words = backend.native.scan(lines.text, delimiter.encode(), kinds, self.ragged, values)
        if words is None:
            return None
        columns = {}
        for (i, kind), column in zip(sorted(self.kinds.items()), values, strict=True):
            if kind == WORD:
                names = pa.array(map(decode, words.pop(0)), pa.string())
                columns[i] = pa.DictionaryArray.from_arrays(column.astype(np.int32), names, safe=False)
            else:
                columns[i] = pa.array(column, pa.int64() if kind == WHOLE else NANOSECONDS)
        return columns

    def _parsed(self, lines: Lines, delimiter: str, quoted: bool) -> Mapping[int, Strings]:
        types = {str(i): pa.int64() if kind == WHOLE else pa.string() for i, kind in self.kinds.items()}
        names = list(map(str, range(self.width)))
        table = pyarrow.csv.read_csv(
            pa.BufferReader(lines.text),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(lines.text) + 1),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, quote_char=quoted and '"', ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(include_columns=list(types), column_types=types, null_values=[]),
        ).combine_chunks()
        if len(table) != lines.count:
            raise ValueError
        return {i: table[str(i)].chunk(0) for i in self.kinds}
