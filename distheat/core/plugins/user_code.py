"""A function or class of the user's: where it comes from, its fingerprint, and whom its errors blame."""

import inspect
import os
import pickle
import sys
import traceback
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from distheat.core.errors import DistheatError, UserError, did_you_mean
from distheat.core.plugins.data_files import content_hash, files_named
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
    """A user's function or class. It holds the code itself, so a worker need not have the user's files.

    Attributes:
        digest: A hash of the code, which does not change when the file is moved.
        reference: `FILE.py:name` or `module:name`.
        module: The name under which the file is imported.
        sources: The text of that module and of the user's own modules that it imports.
        pickled: For an object given from Python, its copy for the workers. It is never stored.
        data: The path and the content's hash of each data file that the code was seen to read.
        instance: Tells this copy from others of the same text, which may have read other data.
    """

    digest: str
    reference: str = field(compare=False)
    module: str = field(default="", compare=False)
    sources: dict[str, SourceFile] = field(default_factory=dict, compare=False, repr=False)
    pickled: bytes | None = field(default=None, compare=False, repr=False)
    data: tuple[tuple[str, str], ...] = field(default=(), compare=False)
    instance: str = field(default_factory=lambda: uuid.uuid4().hex, repr=False)

    @classmethod
    def read(cls, reference: str) -> "UserCode":
        """The code that a reference names. None of it is run."""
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
        """The code of a function, a class or any other callable, as it is in this process now."""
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

    @property
    def fingerprint(self) -> str:
        """A hash of the code and of its `data`, wherever they lie. With no data, it is the `digest`."""
        files = sorted({(os.path.basename(path), content) for path, content in self.data})
        return object_digest([self.digest, files]) if files else self.digest

    def afresh(self) -> "UserCode":
        """A copy that no process has loaded yet, and that therefore reads its data again."""
        return replace(self, data=(), instance=uuid.uuid4().hex)

    def with_data(self, paths: Iterable[str]) -> "UserCode":
        """A copy that is tied to the present content of these files, and of those that its text names."""
        paths = sorted({*paths, *files_named(self.sources.values())})
        return replace(self, data=tuple((path, content_hash(path)) for path in paths))

    def load(self) -> Any:
        """The function or class. Each process runs the file once."""
        return _load(self)

    @property
    def where(self) -> str:
        """The file and the line at which it is defined."""
        value = self.load()
        with _bundle(self).active():
            return _definition(value)

    def other_form(self) -> Any:
        """The other way to give this code: a file's as an object, an object's as `FILE.py:name` or None."""
        value = self.load()
        if self.pickled is None:
            return value
        path, name = self.where.rpartition(", line ")[0], getattr(value, "__qualname__", "")
        is_named = name.isidentifier() and path.endswith(".py") and os.path.isfile(path)
        is_script = getattr(value, "__module__", "") == "__main__"  # which must not be run a second time
        return f"{path}:{name}" if is_named and not is_script else None

    def error(self, subject: str, problem: str) -> UserError:
        """An error such as: The method 'mine' (ideas.py, line 4) returned NaN."""
        return UserError(f"{subject} ({self.where}) {problem}")

    @contextmanager
    def running(self, subject: str) -> Iterator[None]:
        """The context in which to call the code. What it raises becomes a message with its file and line.

        If one of its data files has other content than in `data`, the call is refused afterwards.
        """
        try:
            with _bundle(self).active():
                yield
        except (Exception, SystemExit) as error:
            where = self._last_own_line(error)
            if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
                raise
            if isinstance(error, DistheatError) and where is None:
                raise
            where = where or self.where
            raise UserError(f"{subject} failed at {where}: {_in_words(error)}") from error
        for path, content in self.data:
            if os.path.isfile(path) and _hash_now(path, self.instance) != content:
                raise self.error(
                    subject,
                    f"reads {os.path.abspath(path)}, which is not as it was when the study began. Put it "
                    "back, on every node of a cluster, or run the study again with the new content.",
                )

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
        """The code as values that JSON can hold. Only for code that came from files."""
        sources = {name: [source.path, source.text] for name, source in self.sources.items()}
        names = {"digest": self.digest, "reference": self.reference, "module": self.module}
        return names | {"sources": sources, "data": self.data}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "UserCode":
        """The code that `to_json` described."""
        data = tuple(map(tuple, stored.get("data", ())))
        sources = {name: SourceFile(*source) for name, source in stored["sources"].items()}
        return cls(stored["digest"], stored["reference"], stored["module"], sources, data=data)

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


def _hash_now(path: str, instance: str) -> str:
    status = os.stat(path)
    return _hash_once(path, (instance, status.st_ino, status.st_size, status.st_ctime_ns))


@lru_cache(maxsize=4096)
def _hash_once(path: str, stamp: object) -> str:
    return content_hash(path)


@lru_cache(maxsize=64)
def _bundle(code: UserCode) -> Bundle:
    return Bundle(code.sources)


@lru_cache(maxsize=64)
def _load(code: UserCode) -> Any:
    reference = code.reference
    place, name = split_reference(reference)
    try:
        if code.pickled is not None:
            return pickle.loads(code.pickled)  # made by `of`, during this command
        with _bundle(code).active():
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
        if "RAY_ADDRESS" in os.environ:
            hint += " With `ray job submit`, it must be among the uploaded files."
        raise UserError(f"There is no file {path}.{hint}")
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
    if isinstance(error, DistheatError):
        return f"{text}."
    return f"{type(error).__name__}: {text}." if text else f"{type(error).__name__}."
