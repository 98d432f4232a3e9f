"""A function or class of the user's: where it comes from, its digest, and whom its errors blame."""

import inspect
import os
import pickle
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from distheat.core.errors import DistheatError, UserError, did_you_mean
from distheat.core.plugins.live import for_workers, is_installed, object_digest, own_modules
from distheat.core.plugins.sources import Bundle, SourceFile, gather, imports, module_path

FORMS = "FILE.py:name or module:name"
IN_MEMORY = "<in memory>"  # stands in place of the file, in the reference of an object passed from Python
_FILE_MODULE = "distheat_user_file"  # a file's own name could hide a library, or be no valid name


def split_reference(reference: str) -> tuple[str, str]:
    """The file or module, and the name in it. Raises ValueError if the text has another form."""
    place, _, name = reference.rpartition(":")
    names = [name] if place.endswith(".py") else [*place.split("."), name]
    if place != IN_MEMORY and not all(part.isidentifier() for part in names):
        raise ValueError(f"code is named as {FORMS}, such as my_ideas.py:median, and {reference!r} is not")
    return place, name


@dataclass(frozen=True)
class UserCode:
    """It holds the code itself, so it can be sent to a worker that lacks the user's files."""

    digest: str  # changes when the code does, and not when it is moved
    reference: str = field(compare=False)  # FILE.py:name or module:name
    module: str = field(default="", compare=False)
    sources: dict[str, SourceFile] = field(default_factory=dict, compare=False, repr=False)
    pickled: bytes | None = field(default=None, compare=False, repr=False)  # for workers; never stored

    @classmethod
    def read(cls, reference: str) -> "UserCode":
        """Reads the code that a reference names, and runs none of it."""
        place, name = split_reference(reference)
        if place == IN_MEMORY:
            raise UserError(
                f"{reference} was passed as an object from Python. Pass the object again, or save it in a "
                "file and name that as FILE.py:name."
            )
        module, root, path = _file(place) if place.endswith(".py") else _module(place)
        try:
            sources = gather(root, module, path) if path.suffix in (".py", "") else {}
        except SyntaxError as error:
            where = f"{error.filename or path}, line {error.lineno or 1}"
            raise UserError(f"Cannot import {reference}: {where}: {error.msg}. Mend the file.") from None
        except (OSError, ValueError, ImportError) as error:
            raise UserError(f"Cannot read {reference}: {error}. Name a Python file in UTF-8.") from None
        texts = sorted(source.text for source in sources.values()) or [path.read_bytes().hex()]
        digest = object_digest([name, sources[module].text if sources else "", texts])
        return cls(digest, reference, module, {} if is_installed(str(path)) else sources)

    @classmethod
    def of(cls, value: Any) -> "UserCode":
        """From a function, a class or any other callable, as it is in this process now."""
        import cloudpickle

        name, modules = getattr(value, "__name__", type(value).__name__), []
        try:
            digest, modules = object_digest(value), own_modules(value)
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            pickled = for_workers(value)
        except Exception as error:  # whatever the objects that it refers to raise when copied
            raise UserError(
                f"{name} ({_definition(value)}) cannot be sent to a worker: {error}. Remove what it refers "
                "to that cannot be copied, or save it in a file and name that as FILE.py:name."
            ) from None
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
        return cls(digest, f"{IN_MEMORY}:{name}-{digest[:8]}", pickled=pickled)

    def load(self) -> Any:
        """The function or class. A file is run once in each process."""
        return _load(self, self.reference)

    @property
    def where(self) -> str:
        """The file and the line at which it is defined."""
        value = self.load()
        with _bundle(self, self.reference).active():
            return _definition(value)

    def error(self, subject: str, problem: str) -> UserError:
        """An error such as: The method 'mine' (ideas.py, line 4) returned NaN."""
        return UserError(f"{subject} ({self.where}) {problem}")

    @contextmanager
    def running(self, subject: str) -> Iterator[None]:
        """Call the user's code inside this. What it raises becomes a message with the file and the line."""
        try:
            with _bundle(self, self.reference).active():
                yield
        except (Exception, SystemExit) as error:
            where = self._last_own_line(error)
            if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
                raise
            if isinstance(error, DistheatError) and where is None:
                raise
            where = where or self.where
            raise UserError(f"{subject} failed at {where}: {_in_words(error)}") from error

    def libraries(self) -> set[str]:
        """The installed distributions that the code imports, apart from distheat."""
        names = {
            self.module,
            *(name for module, source in self.sources.items() for name in imports(module, source)),
        }
        owners = metadata.packages_distributions()
        packages = {name.partition(".")[0] for name in names} - {*self.sources, "distheat"}
        return {owner for package in packages for owner in owners.get(package, ())}

    def to_json(self) -> dict[str, Any]:
        """Only for code that came from files."""
        sources = {name: [source.path, source.text] for name, source in self.sources.items()}
        return {"digest": self.digest, "reference": self.reference, "module": self.module, "sources": sources}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "UserCode":
        sources = {name: SourceFile(*source) for name, source in stored["sources"].items()}
        return cls(stored["digest"], stored["reference"], stored["module"], sources)

    def _last_own_line(self, error: BaseException) -> str | None:
        """The deepest place in the user's code that the error passed through."""
        ours = f"{Path(__file__).parents[2]}{os.sep}"
        installed = getattr(sys.modules.get(self.module), "__file__", None)
        frames = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if frame.filename == installed
            or not (frame.filename.startswith((ours, "<frozen")) or is_installed(frame.filename))
        ]
        if self.sources:
            paths = {source.path for source in self.sources.values()}
            frames = [frame for frame in frames if frame.filename in paths]
        return f"{frames[-1].filename}, line {frames[-1].lineno}" if frames else None


@lru_cache(maxsize=64)
def _bundle(code: UserCode, reference: str) -> Bundle:
    """The reference is part of the key so that messages name the right copy of a file."""
    return Bundle(code.sources)


@lru_cache(maxsize=64)
def _load(code: UserCode, reference: str) -> Any:
    place, name = split_reference(reference)
    try:
        if code.pickled is not None:
            return pickle.loads(code.pickled)  # made by `of`, during this command
        with _bundle(code, reference).active():
            module = import_module(code.module)
    except (Exception, SystemExit) as error:
        where = code._last_own_line(error) or place
        remedy = " Install it, on every node of a cluster." if isinstance(error, ModuleNotFoundError) else ""
        raise UserError(f"Cannot import {reference}: {where}: {_in_words(error)}{remedy}") from error
    if not hasattr(module, name):
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", "") == code.module]
        hint = did_you_mean(name, own) or (f" It defines {', '.join(own[:12])}." if own else "")
        raise UserError(f"{getattr(module, '__file__', place)} has nothing named {name!r}.{hint}")
    if not callable(value := getattr(module, name)):
        raise UserError(f"{reference} is of type {type(value).__name__}. Name a function or a class.")
    return value


def _file(place: str) -> tuple[str, Path, Path]:
    """The module's name, the folder that its imports start from, and its file."""
    path = Path(place).expanduser().absolute()
    if not path.is_file():
        hint = did_you_mean(path.name, (other.name for other in path.parent.glob("*.py")))
        submitted = " With `ray job submit`, it must be among the uploaded files." * (
            "RAY_ADDRESS" in os.environ
        )
        raise UserError(f"There is no file {path}.{hint}{submitted}")
    root, parts = path.parent, [path.stem]
    while (root / "__init__.py").is_file() and root.name.isidentifier():  # so that relative imports work
        root, parts = root.parent, [root.name, *parts]
    if len(parts) > 1 and parts[0] != "distheat" and path.stem.isidentifier():
        return ".".join(parts), root, path
    return _FILE_MODULE, path.parent, path


def _module(name: str) -> tuple[str, Path, Path]:
    """As `python -m` would find it: in the working folder first."""
    for folder in (os.getcwd(), *sys.path):
        root = Path(folder).absolute()
        if (path := module_path(root, name)) and path.is_file() and not name.startswith("distheat."):
            return name, root, path
    try:  # a compiled module, or one of an editable install
        spec = find_spec(name)
    except Exception as error:  # its package is imported on the way
        raise UserError(f"Cannot import the module {name!r}: {_in_words(error)}") from None
    if spec is None or not spec.has_location or spec.origin is None:
        raise UserError(f"There is no module {name!r}. Install it, or name its file as FILE.py:name.")
    path = Path(spec.origin)
    if name.startswith("distheat."):  # a second copy of our own modules must not be imported
        return _FILE_MODULE, path.parent, path
    return name, path.parents[name.count(".") + (path.stem == "__init__")], path


def _definition(value: Any) -> str:
    """Where a callable is written. A class is found by its methods, which works in a notebook too."""
    while isinstance(value, partial):
        value = value.func
    value = inspect.unwrap(value)
    owner = value if isinstance(value, type) else type(value)
    members = [
        vars(base)[name] for base in owner.__mro__ for name in sorted(vars(base), key="__call__".__ne__)
    ]
    for candidate in (value, *members):
        code = getattr(inspect.unwrap(candidate), "__code__", None) if callable(candidate) else None
        if code and "__create_fn__" not in code.co_qualname:
            return f"{code.co_filename}, line {code.co_firstlineno}"
    return getattr(value, "__module__", None) or "compiled code"


def _in_words(error: BaseException) -> str:
    text = str(error).strip()[:1000].rstrip(".")
    return (
        f"{text}."
        if isinstance(error, DistheatError)
        else f"{type(error).__name__}{': ' * bool(text)}{text}."
    )
