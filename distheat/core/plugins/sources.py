"""Reads a user's Python file with the neighbouring files that it imports, and imports them from memory.

The files are read once. What runs on every worker is that text, so it is also what the fingerprint stands
for, even if a file is edited during a run or does not exist on a worker's machine.
"""

import ast
import linecache
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import decode_source, resolve_name
from pathlib import Path
from types import ModuleType


@dataclass(frozen=True)
class SourceFile:
    """The path and the text of a Python file."""

    path: str
    text: str

    @classmethod
    def read(cls, path: Path) -> "SourceFile":
        """The file at `path`. A folder without ``__init__.py`` is a package too, with no text."""
        if path.is_dir():
            return cls(str(path / "__init__.py"), "")
        return cls(str(path), decode_source(path.read_bytes()))

    @property
    def is_package(self) -> bool:
        """Whether it is a package's ``__init__.py``."""
        return Path(self.path).name == "__init__.py"


def module_path(root: Path, module: str) -> Path | None:
    """The file, or the bare folder, that holds a module under `root`."""
    place = root.joinpath(*module.split("."))
    for path in (place / "__init__.py", place.with_name(f"{place.name}.py")):
        if path.is_file():
            return path
    return place if place.is_dir() else None


def gather(root: Path, module: str, path: Path) -> dict[str, SourceFile]:
    """The file of `module`, and every module under `root` that it imports, directly or not."""
    sources = {module: SourceFile.read(path)}
    waiting = [module]
    while waiting:
        importer = waiting.pop()
        for name in (importer, *imports(importer, sources[importer])):
            parts = name.split(".")
            if parts[0] == "distheat" or parts[0] in sys.stdlib_module_names:
                continue
            own = module_path(root, name)
            # A bare folder counts only for the files in it: a folder named `mlflow` is not MLflow.
            if name != module and (own is None or own.is_dir()):
                continue
            for end in range(1, len(parts) + 1):
                package = ".".join(parts[:end])
                if package not in sources and (file := module_path(root, package)):
                    sources[package] = SourceFile.read(file)
                    waiting.append(package)
    return sources


def imports(module: str, source: SourceFile) -> Iterator[str]:
    """Every name that the file's import statements could stand for, inside functions too."""
    package = module if source.is_package else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(source.text, source.path)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


class Bundle(MetaPathFinder, Loader):
    """Source files as modules of their own, apart from any others of the same names.

    So two versions of a file can be in use at once, and a notebook's own imports are left as they were.
    """

    def __init__(self, sources: Mapping[str, SourceFile]) -> None:
        self._sources = sources
        self._modules: dict[str, ModuleType] = {}

    @contextmanager
    def active(self) -> Iterator[None]:
        """A context in which an import of one of the names gets the bundle's module."""
        if self in sys.meta_path:
            yield
            return
        others = self._take_out()
        sys.modules.update(self._modules)
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            self._modules = self._take_out()
            sys.modules.update(others)

    def _take_out(self) -> dict[str, ModuleType]:
        return {name: sys.modules.pop(name) for name in self._sources if name in sys.modules}

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """The specification of one of the bundle's modules; None for any other name."""
        if (source := self._sources.get(fullname)) is None:
            return None
        spec = ModuleSpec(fullname, self, origin=source.path)
        spec.has_location = True
        spec.submodule_search_locations = [str(Path(source.path).parent)] if source.is_package else None
        return spec

    def exec_module(self, module: ModuleType) -> None:
        """Run the bundle's text of a module."""
        source = self._sources[module.__name__]
        lines = source.text.splitlines(keepends=True)
        linecache.cache[source.path] = (len(source.text), None, lines, source.path)  # for tracebacks
        exec(compile(source.text, source.path, "exec", dont_inherit=True), vars(module))
