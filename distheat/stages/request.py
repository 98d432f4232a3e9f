"""What a run is asked to do: its settings, and the fingerprints of the files that it reads."""

from dataclasses import dataclass

from distheat.core.errors import UserError
from distheat.core.redaction import redact
from distheat.core.storage import Folder, fingerprint
from distheat.data.prepared import selection_file
from distheat.readers.files.identity import archive_identity
from distheat.runs import fingerprints
from distheat.runs.migrations.readings import current_cube, stamped_identity
from distheat.runs.record import RunRecord
from distheat.runtime.session import cluster_address
from distheat.settings.schema import Settings
from distheat.tracking.state import resolve_uri


@dataclass(frozen=True)
class RunRequest:
    """A command's settings, with the fingerprints of its inputs."""

    settings: Settings
    out: Folder
    prepare: dict[str, str]  # the addresses of the cube and of the selection from it
    references: dict[str, str]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, settings: Settings, out: Folder, record: RunRecord) -> "RunRequest":
        cluster_address(settings.compute.address)  # these two refuse a bad address before any work
        resolve_uri(settings.tracking)
        address, notes = {"selection": fingerprints.selection_fingerprint(settings)}, []
        try:
            address["cube"] = fingerprints.cube_fingerprint(settings, archive_identity(settings.data))
            stamped = fingerprints.cube_fingerprint(
                settings, archive_identity(settings.data, stamped_identity)
            )
        except UserError:
            address["cube"] = record.sources.get(data_key(settings), "")
            if not (address["cube"] and (out / "prepare" / address["cube"]).exists(selection_file(address))):
                raise
            notes.append("The source cannot be found any more, so the cube that was made from it is used.")
        else:
            address["cube"], notes = current_cube(out, address["cube"], stamped, settings.data)
        references = {}
        if settings.evaluate.references:
            from distheat.readers.forecasts.reference import reference_identity

            references = {name: reference_identity(one) for name, one in settings.evaluate.references.items()}
        return cls(settings, out, address, references, tuple(notes))

    @property
    def identity(self) -> str:
        return fingerprints.study_identity(self.settings, [self.prepare["cube"], self.references])

    @property
    def is_prepared(self) -> bool:
        return (self.out / "prepare" / self.prepare["cube"]).exists(selection_file(self.prepare))


def data_key(settings: Settings) -> str:
    return fingerprint(redact(settings.data.changed()))
