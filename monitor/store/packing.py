"""Compression for what the store has much of."""

import pyarrow as pa

from monitor.store.database import DamagedError

_CODEC, _SIZE_BYTES = pa.Codec("zstd", 1), 8


def compressed(data: bytes | memoryview) -> bytes:
    """Its size, big-endian, and a Zstandard frame. So it begins with a zero, unlike JSON."""
    return b"%b%b" % (len(data).to_bytes(_SIZE_BYTES), _CODEC.compress(data, asbytes=True))


def expanded(stored: bytes) -> bytes:
    try:
        size = int.from_bytes(stored[:_SIZE_BYTES])
        return bytes(_CODEC.decompress(memoryview(stored)[_SIZE_BYTES:], size, asbytes=True))
    except (OSError, OverflowError, MemoryError) as error:
        raise DamagedError(f"a compressed record cannot be read: {error}") from error
