"""The sections that ask for harmonics, randoms and a HEALPix map."""

from typing import Annotated

from pydantic import Field

from manglecore.config.section import Section
from manglecore.config.values import Flag, Integer, Nside
from manglecore.formats.limits import MAX_LMAX

MAX_RANDOMS = 10**10  # these fill 240 GB, and are drawn by a thousand jobs


class Harmonics(Section):
    lmax: Annotated[Integer, Field(ge=0, le=MAX_LMAX)]
    wlm: Flag = False


class Randoms(Section):
    count: Annotated[Integer, Field(ge=1, le=MAX_RANDOMS)]
    seed: Annotated[Integer, Field(ge=0)] = 1


class Healpix(Section):
    nside: Nside
    nest: Flag = False
    partial: Flag | None = None
    healsparse: Flag = False
    moc: Flag = False
