"""Keep the things that were used last, up to a total size."""

import threading
from collections import OrderedDict
from typing import Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class Recent(Generic[Key, Value]):
    """The newest thing is kept whatever its size. Threads may share this.

    >>> kept = Recent(room=3)
    >>> kept.put("a", "first", size=2), kept.put("b", "second", size=2), kept.get("a"), kept.get("b")
    (None, None, None, 'second')
    """

    def __init__(self, room: int) -> None:
        self.room, self._used, self._lock = room, 0, threading.Lock()
        self._kept: OrderedDict[Key, tuple[Value, int]] = OrderedDict()

    def get(self, key: Key) -> Value | None:
        with self._lock:
            if key not in self._kept:
                return None
            self._kept.move_to_end(key)
            return self._kept[key][0]

    def put(self, key: Key, value: Value, size: int) -> None:
        with self._lock:
            if key not in self._kept:
                self._kept[key] = value, size
                self._used += size
            while self._used > self.room and len(self._kept) > 1:
                self._used -= self._kept.popitem(last=False)[1][1]
