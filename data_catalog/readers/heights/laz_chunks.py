"""Reading a LAZ file whose chunks vary in size, as those of every COPC do.

laspy's `seek` assumes equal chunks, and would land on another point without an error.
"""

from pathlib import Path

import laspy
import lazrs
import numpy as np


def varying_compression(header: laspy.LasHeader) -> lazrs.LazVlr | None:
    """How the file is compressed, if its chunks vary in size."""
    records = header.vlrs.get("LasZipVlr")
    if not header.are_points_compressed or not records:
        return None
    compression = lazrs.LazVlr(records[0].record_data)
    return compression if compression.uses_variable_size_chunks() else None


def read_from_chunks(
    path: Path,
    header: laspy.LasHeader,
    compression: lazrs.LazVlr,
    first: int,
    count: int,
    fields: laspy.DecompressionSelection,
) -> laspy.ScaleAwarePointRecord:
    """Up to `count` points from index `first`, cut from the whole chunks that hold them."""
    with path.open("rb") as file:
        file.seek(header.offset_to_point_data)
        # This leaves the file at its first chunk. A row is a chunk's points and its bytes.
        table = np.array(lazrs.read_chunk_table(file, compression), np.int64).reshape(-1, 2)
        if table[:, 0].sum() != header.point_count or table[:, 1].sum() > path.stat().st_size:
            raise ValueError("the chunk table does not fit the file")
        first_points, first_bytes = (table.cumsum(axis=0) - table).T
        end_points = first_points + table[:, 0]
        needed = np.flatnonzero((end_points > first) & (first_points < first + count))
        needed = needed[table[needed, 0] > 0]
        start = file.tell()
        compressed = bytearray()
        for chunk in needed:
            file.seek(start + first_bytes[chunk])
            compressed += file.read(table[chunk, 1])
    if len(compressed) < table[needed, 1].sum():
        raise EOFError

    records = np.zeros(table[needed, 0].sum(), header.point_format.dtype())
    chunks = [tuple(row) for row in table[needed].tolist()]
    lazrs.decompress_points_with_chunk_table(
        compressed, compression.record_data(), records.view("u1"), chunks, fields.to_lazrs()
    )
    skipped = first - first_points[needed[0]]
    wanted = records[skipped : skipped + count]
    return laspy.ScaleAwarePointRecord(wanted, header.point_format, header.scales, header.offsets)
