"""`shape: wcs` on files of images, whose rows are known by their files and extensions."""

from collections.abc import Iterator

from manglecore.errors import InputError
from manglecore.formats.batch import Batch
from manglecore.formats.shapes.drawers import Chosen
from manglecore.formats.shapes.images import Images
from manglecore.formats.tables.headers import HeaderCatalogue
from manglecore.formats.text.lines import FileWarnings


class HeaderWarnings(FileWarnings):
    def __init__(self, catalogue: HeaderCatalogue) -> None:
        super().__init__(str(catalogue.path))
        self._catalogue = catalogue

    def located(self, line: int, cause: str) -> InputError:
        return self._catalogue.error(line, cause) if line else super().located(line, cause)


class ImageHeaders(Images):
    def batches_of(self, part: Chosen) -> Iterator[Batch]:
        catalogue = self.values.catalogue
        assert isinstance(catalogue, HeaderCatalogue)
        catalogue.check_kept(part.rows.places, self.file_warnings)
        return (batch._replace(origin=catalogue.origin) for batch in super().batches_of(part))
