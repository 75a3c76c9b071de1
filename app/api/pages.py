"""The dashboard, the status page and the API explorer. They hold no data, so they need no token."""

import hashlib
import os
import re
from collections.abc import Awaitable, Callable
from functools import cache
from pathlib import Path

from fastapi import FastAPI, HTTPException, Request, Response

FOLDER = Path(__file__).resolve().parents[1] / "dashboard"
_PAGES = {"/": "index.html", "/status": "status.html", "/docs": "docs.html"}
_MAIN_MODULE = re.compile(r'<script type="module" src="static/([^"]+)"></script>')
_IMPORT = re.compile(r'^import [^;]*?"(\.[^"]+)";', re.MULTILINE)

# Spelled out because the system's table may differ, and browsers refuse a module of the wrong type.
_MEDIA_TYPES = {
    ".css": "text/css",
    ".html": "text/html",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
    ".woff2": "font/woff2",
}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "font-src 'self'",
    "img-src 'self' data:",  # Swagger UI's style sheet holds its icons
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    # Always revalidate, so that a browser never mixes the modules of two releases.
    "Cache-Control": "no-cache",
}


def add_pages(app: FastAPI) -> None:
    """Serve the pages and `/static/...`. Build the app with `docs_url=None`, or FastAPI's own page wins."""
    # A request only ever picks from this table, so no path can lead out of the folder.
    files = {
        path.relative_to(FOLDER).as_posix(): path
        for path in FOLDER.rglob("*")
        if path.is_file() and path.suffix != ".html"
    }

    def page(name: str) -> Callable[[Request], Awaitable[Response]]:
        async def endpoint(request: Request) -> Response:
            return _respond(request, FOLDER / name)

        return endpoint

    async def static(request: Request) -> Response:
        if path := files.get(request.path_params["name"]):
            return _respond(request, path)
        raise HTTPException(404, "there is no such static file")

    endpoints = {route: page(name) for route, name in _PAGES.items()} | {"/static/{name:path}": static}
    for route, endpoint in endpoints.items():
        app.add_route(route, endpoint, methods=["GET"], include_in_schema=False)


@cache
def _content(path: Path) -> tuple[bytes, str]:
    """A file as it is served, and its ETag."""
    body = path.read_bytes()
    if path.suffix == ".html":
        body = _MAIN_MODULE.sub(_with_preloads, body.decode()).encode()
    # The tag is a hash of the content, since images and wheels may give every release the same file times.
    return body, f'"{hashlib.blake2b(body, digest_size=12).hexdigest()}"'


def _with_preloads(script: re.Match[str]) -> str:
    """A page names all the modules that it needs. A browser would find them one round trip after another."""
    modules = [FOLDER / script[1]]
    for module in modules:
        names = _IMPORT.findall(module.read_text("utf-8"))
        imported = (Path(os.path.normpath(module.parent / name)) for name in names)
        modules += [path for path in imported if path not in modules]
    links = (module.relative_to(FOLDER).as_posix() for module in modules[1:])
    return script[0] + "".join(f'<link rel="modulepreload" href="static/{link}" />' for link in links)


def _respond(request: Request, path: Path) -> Response:
    body, tag = _content(path)
    headers = _HEADERS | {"ETag": tag}
    if tag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    return Response(body, headers=headers, media_type=_MEDIA_TYPES.get(path.suffix, "text/plain"))
