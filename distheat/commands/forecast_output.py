"""Where `forecast` and `export` write: a file that replaces only its own kind, and never joins a source."""

import os
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

from distheat.core.errors import UserError
from distheat.core.network import filesystem, upload_limit
from distheat.core.storage import Folder, explained
from distheat.report.forecast_file import is_forecast
from distheat.report.site_forecast.fields import Fields, Product
from distheat.report.site_forecast.netcdf import write_netcdf
from distheat.report.site_forecast.table import is_table, write_table


@dataclass(frozen=True)
class Destination:
    folder: Folder
    name: str

    @classmethod
    def of(cls, out: str) -> "Destination":
        """Only an earlier forecast is replaced, and so never an input."""
        file = Folder(out)
        parent, _, name = file.url.rpartition("/")
        found = cls(Folder(parent or "/"), name)
        if not name.lower().endswith((".nc", ".csv")):
            raise UserError(f"--out names a file, but {file} does not end in .nc or .csv. Try forecast.nc.")
        if found.folder.exists(name) and not found._is_ours():
            raise UserError(
                f"{file} exists and is not a distheat forecast, so it is left as it is. Choose another --out."
            )
        return found

    @property
    def is_table(self) -> bool:
        return self.name.lower().endswith(".csv")

    def __str__(self) -> str:
        return str(self.folder / self.name)

    def keep_out_of(self, sources: Iterable[str], whose: str) -> None:
        """A new file among the inputs would be read as weather the next time."""
        for source in sources:
            if takes_in(Folder(source), self.folder / self.name):
                raise UserError(
                    f"{self} would become part of {whose}, {Folder(source)}. Choose an --out outside it."
                )

    def write_pictures(self, pictures: dict[str, bytes]) -> list[str]:
        """Takes them by the ending that each adds to the file's name, and returns their paths."""
        names = {self.name.rpartition(".")[0] + ending: content for ending, content in pictures.items()}
        for name, content in names.items():
            self.folder.write_bytes(name, content)
        return [str(self.folder / name) for name in names]

    def write(self, product: Product, pieces: Iterable[Fields], is_test_period: bool = False) -> None:
        """The file appears whole or not at all."""
        folder, target = self.folder, self.folder / self.name
        with explained(f"write {target}"):
            if folder.is_local:
                os.makedirs(folder.url, exist_ok=True)
            with tempfile.TemporaryDirectory(
                ".partial", ".", folder.url if folder.is_local else None
            ) as aside:
                path = Path(aside, "file")
                if self.is_table:
                    write_table(path, product, pieces)
                else:
                    write_netcdf(path, product, pieces, is_test_period)
                if folder.is_local:
                    path.replace(target.url)
                else:
                    files = filesystem(target.url)
                    limit = upload_limit(files, path.stat().st_size)
                    target.access("write", lambda: files.put_file(str(path), target.url, **limit))

    def _is_ours(self) -> bool:
        if not self.is_table:
            return is_forecast(self.folder, self.name)
        if not self.folder.is_local:
            return is_table(self.folder.read_bytes(self.name)[:1000])
        with suppress(OSError), open((self.folder / self.name).url, "rb") as file:
            return is_table(file.read(1000))
        return False


def takes_in(source: Folder, file: Folder) -> bool:
    """Whether a source, which may be a glob, names the file or a folder above it."""
    pattern, path = (os.path.realpath(one.url) if one.is_local else one.url for one in (source, file))
    if "**" in pattern:
        return fnmatch(path, pattern.replace("**/", "*"))
    wanted, parts = pattern.split("/"), path.split("/")
    return len(parts) >= len(wanted) and all(
        part == want or fnmatch(part, want) for part, want in zip(parts, wanted, strict=False)
    )
