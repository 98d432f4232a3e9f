"""`distheat ui`: MLflow's UI on the right store."""

from contextlib import suppress
from typing import Annotated

import typer

RunFolder = Annotated[
    str | None,
    typer.Argument(metavar="[DIR]", help="A run folder, whose store is opened. Else the default store."),
]


def ui(
    folder: RunFolder = None,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Default: 5000, or any free port if that is taken.")
    ] = None,
) -> None:
    """Serve the MLflow UI on this machine only, until Ctrl-C."""
    from distheat.tracking.browsing import find_store, reading
    from distheat.tracking.state import is_server, without_login
    from distheat.tracking.ui import first_page, listen, ui_server

    uri, run_id = find_store(folder)
    if is_server(uri):
        page = f"/#/runs/{run_id}" if run_id else ""
        typer.echo(f"The store is a server with a UI of its own. Open {without_login(uri)}{page}")
        return
    with listen(port) as listener:
        with reading(uri) as client:
            page = first_page(client, run_id)
        server = ui_server(uri, listener)
        with suppress(KeyboardInterrupt):
            typer.echo(f"Open http://{server.host}:{server.port}/{page}")
            typer.echo(f"It shows {without_login(uri)}. Ctrl-C stops it.")
            server.serve_forever()
