"""`watch`: one page, served to this machine alone, that follows a run as it is written."""

from __future__ import annotations

import os
import socket
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from ppl_abm.commands.watch.latest import Latest
from ppl_abm.errors import InputError, lacking_extra, require_range
from ppl_abm.files.text import PathLike
from ppl_abm.runs.run import Run

if TYPE_CHECKING:
    from starlette.applications import Starlette

ADDRESS = "127.0.0.1"
# Any other name is a web site that has pointed its own at this machine, to read the page.
HOSTS = (ADDRESS, "localhost")
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def watch(run: Run | PathLike, port: int = 8765) -> None:
    """Serve a run's live page on 127.0.0.1, print its address, and return at Ctrl-C.

    `run` is a folder that `track` is writing or has written. It is only read. Port 0 is any that
    is free. It needs the extra `watch`.
    """
    require_range("port", port, 0, 65535)
    latest = Latest(run.folder if isinstance(run, Run) else Path(run))
    if not (find_spec("starlette") and find_spec("uvicorn")):
        raise lacking_extra("watch needs Starlette and uvicorn", "watch")
    import uvicorn

    try:
        listener = socket.create_server((ADDRESS, port))
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        raise InputError(f"cannot listen on port {port}: {cause}; give another --port") from None
    config = uvicorn.Config(
        _application(latest), log_config=None, access_log=False, lifespan="off", ws="none"
    )
    with listener, suppress(KeyboardInterrupt):
        address = f"http://{ADDRESS}:{listener.getsockname()[1]}/"
        print(f"Watching {latest.folder} at {address} until Ctrl-C", flush=True)
        uvicorn.Server(config).run([listener])


def _application(latest: Latest) -> Starlette:
    """No address names a file. Requests are answered in turn, so memory is that of one."""
    from starlette.applications import Starlette
    from starlette.middleware import Middleware
    from starlette.middleware.trustedhost import TrustedHostMiddleware
    from starlette.requests import Request
    from starlette.responses import HTMLResponse, JSONResponse
    from starlette.routing import Route

    async def page(_request: Request) -> HTMLResponse:
        # A folder's name may hold bytes that are not text.
        return HTMLResponse(latest.page().encode(errors="replace"), headers=HEADERS)

    async def news(request: Request) -> JSONResponse:
        asked = request.query_params
        return JSONResponse(latest.news(asked.get("place"), asked.get("seen")), headers=HEADERS)

    async def health(_request: Request) -> JSONResponse:
        found = latest.health()
        return JSONResponse(found, 200 if found["well"] else 503, headers=HEADERS)

    routes = [Route("/", page), Route("/news", news), Route("/health", health)]
    trusted = Middleware(TrustedHostMiddleware, allowed_hosts=HOSTS, www_redirect=False)
    return Starlette(routes=routes, middleware=[trusted])
