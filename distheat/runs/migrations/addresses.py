"""Keeps the weights of earlier releases at the addresses at which those releases stored them."""

from contextlib import suppress

from distheat.core.errors import DistheatError
from distheat.core.storage import CHECKSUMS, DamagedFile, Folder

_CLAIM = "code.json"


def claimed_for(folder: Folder, fingerprints: list[str]) -> bool:
    """Whether an output that was addressed by the text of a user's code serves the code with `fingerprints`.

    Earlier releases recorded neither the code's data files nor its answers. So the first fingerprints that
    are seen with such an output are taken to be its own, and any others get a new address.
    """
    with suppress(DamagedFile):
        if folder.exists(_CLAIM):
            return folder.read_json(_CLAIM) == fingerprints
        if folder.names() and not folder.exists(CHECKSUMS):
            with suppress(DistheatError):  # the folder may be read only
                folder.write_json(_CLAIM, fingerprints)
            return True
    return False
