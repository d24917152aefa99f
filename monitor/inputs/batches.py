"""Hand a table's columns to the detector."""

from detectors._stream.batch import Batch
from monitor.inputs.table import EVENT_ORDER, TEXTS, Table, numbers, text_buffers

MAX_BATCH_ROWS = 65_536
"""With the limit on a text's size, this keeps a batch's offsets within 32 bits."""


def fill_batch(batch: Batch, table: Table) -> Batch:
    batch.size = table.num_rows
    for name in EVENT_ORDER:
        getattr(batch, name).assign(numbers(table, name))
    for name in TEXTS:
        offsets, data = text_buffers(table[name])
        getattr(batch, name).offsets.assign(offsets)
        getattr(batch, name).data.assign(data)
    return batch
