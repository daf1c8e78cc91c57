"""What a polygon file says about its polygons as a whole."""

from typing import NamedTuple


class Header(NamedTuple):
    pixelization: tuple[int, str] | None = None  # resolution (-1 if adaptive) and scheme, "s" or "d"
    snapped: bool = False
    balkanized: bool = False
    frame: str | None = None  # None if the file does not record one

    @classmethod
    def finished(cls, frame: str | None) -> "Header":
        return cls(snapped=True, balkanized=True, frame=frame)
