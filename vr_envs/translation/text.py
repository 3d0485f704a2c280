"""The numbers that stand for strings. They are in the strings' order, as sorted tuples and heaps need."""

import bisect
import functools
import hashlib
import threading

_LEAST, _ROOM = 2**52, 2**52  # A float can hold each, and few numbers of an env's are as large.
_RUN = 64  # Strings often come in order, so one beside the last leaves most of its gap to the next.
_lock, _texts, _numbers = threading.Lock(), list[bytes](), [_LEAST, _LEAST + _ROOM]
_last = [0]


@functools.lru_cache(maxsize=4096)
def number_for(text: str | bytes) -> int:
    """It is false only if the text is empty, and stays the same within a process."""
    data = text.encode(errors="surrogatepass") if isinstance(text, str) else text
    with _lock:
        at = bisect.bisect_left(_texts, data)
        if not data or _texts[at : at + 1] == [data]:
            return _numbers[at + 1] if data else 0
        low, high = _numbers[at : at + 2]
        if high - low < 2:  # No room is left, so it is only kept apart from the others.
            return _LEAST + (int.from_bytes(hashlib.blake2b(data, digest_size=7).digest()) >> 4)
        number, step = _LEAST + (int.from_bytes(data[:3].ljust(3, b"\0")) << 28), (high - low) // _RUN + 1
        if not low < number < high:
            number = low + step if _last == [low] else high - step if _last == [high] else (low + high) // 2
        _last[0] = number
        _texts.insert(at, data)
        _numbers.insert(at + 1, number)
        return number
