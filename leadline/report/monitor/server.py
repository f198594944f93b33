"""Serving the monitor's page, and keeping other sites and machines from it."""

import hmac
import re
import secrets
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any, Self
from urllib.parse import parse_qs

import msgspec

from leadline.errors import LeadlineError, excerpt
from leadline.replay.pace import Pace
from leadline.replay.run import Run
from leadline.report.diagram import wiring_svg
from leadline.report.html import VIEWER, Page, asset, viewer_body
from leadline.report.monitor.watch import Watch
from leadline.report.scene import as_json
from leadline.streams.sockets import is_local

USUAL_PORT = 8765
_MOST_BYTES = 8192
_LAST_LOOK = 1.5  # s that a browser is given to fetch the end of the run
_LOOPBACK_NAMES = re.compile(r"(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?")

Answer = tuple[str, str, bytes]


class _Control(msgspec.Struct, forbid_unknown_fields=True):
    speed: float | None = None
    paused: bool = False
    step: float | None = None


class Monitor:
    """A page at `url` that shows the run which it is given to, as `monitor=`.

    `address` is PORT or HOST:PORT. Beyond loopback, `url` holds a token, without which nothing is served.
    With `paused`, a replay waits for the page's Play button.
    """

    def __init__(self, address: str | int | None = None, *, paused: bool = False) -> None:
        found = re.fullmatch(
            r"(?:([\w.-]+|\[[\da-fA-F:]+\]):)?(\d{1,5})", str(USUAL_PORT if address is None else address)
        )
        if not found or int(found[2]) > 65535:
            raise LeadlineError(f"{excerpt(address)} is no address for the monitor: write PORT or HOST:PORT")
        host = "127.0.0.1" if found[1] in (None, "localhost") else found[1]
        self._token = "" if is_local(f"tcp://{host}:1") else secrets.token_urlsafe(18)
        self._paused, self._seen_end = paused, threading.Event()
        self._watch: Watch | None = None
        self._wiring = ""
        body = viewer_body(graph="Leadline", header=asset("controls.html"), side=asset("rates.html"))
        self._page = Page("Monitor", body, (*VIEWER, "monitor.js"))
        try:
            self._server = self._serve(host, int(found[2]), or_any=address is None)
        except (OSError, ValueError) as error:
            raise LeadlineError(
                f"cannot serve the monitor at {host}:{found[2]}: {error}; choose another address"
            ) from None
        self._thread = threading.Thread(target=self._server.run, daemon=True)
        self._thread.start()
        self.url = f"http://{host}:{self._server.effective_port}/" + (f"?token={self._token}" if self._token else "")

    def _serve(self, host: str, port: int, or_any: bool) -> Any:
        import logging
        import socket

        from waitress.server import create_server

        logging.getLogger("waitress").setLevel(logging.ERROR)  # it would report each busy moment
        family = socket.AF_INET6 if "[" in host else socket.AF_INET
        try:
            listener = socket.create_server((host.strip("[]"), port), family=family)
        except OSError:
            if not or_any:
                raise
            listener = socket.create_server((host, 0))
        limits: dict[str, Any] = {
            "max_request_body_size": _MOST_BYTES,
            "max_request_header_size": 4 * _MOST_BYTES,
            "channel_timeout": 30,
        }
        return create_server(self._application, sockets=[listener], threads=1, ident="leadline", **limits)

    def _attach(
        self, run: Run, pace: Pace | None, span: tuple[float, float] | None, waiting: Callable[[], int]
    ) -> Watch:
        if pace and self._paused:
            pace.paused = True
        self._wiring = wiring_svg(run.plan)
        self._watch = watch = Watch(run, pace, span, waiting)
        self._seen_end.clear()
        return watch

    def _end(self, status: str) -> None:
        if watch := self._watch:
            watch.status = status

    def _application(self, request: dict[str, Any], respond: Callable[..., Any]) -> Iterable[bytes]:
        try:
            status, kind, body = self._refusal(request) or self._answer(request)
        except (ValueError, TypeError, RecursionError):
            status, kind, body = "400 Bad Request", "text/plain", b"The request is malformed."
        headers = {
            "Content-Type": f"{kind}; charset=utf-8",
            "Content-Security-Policy": f"{self._page.policy}; frame-ancestors 'none'",
            "Cross-Origin-Resource-Policy": "same-origin",
            "X-Content-Type-Options": "nosniff",
            "Referrer-Policy": "same-origin",
            "Cache-Control": "no-store",
        }
        respond(status, list(headers.items()))
        return [body]

    def _refusal(self, request: dict[str, Any]) -> Answer | None:
        host, origin = request.get("HTTP_HOST", ""), request.get("HTTP_ORIGIN")
        token = parse_qs(request.get("QUERY_STRING", "")).get("token", [""])[0]
        if self._token and not hmac.compare_digest(token.encode(), self._token.encode()):
            why = "Open the whole address that Leadline printed, with its token."
        elif not self._token and not _LOOPBACK_NAMES.fullmatch(host):  # another site's name that points here
            why = "Open the address that Leadline printed."
        elif origin not in (None, f"http://{host}") or (
            request["PATH_INFO"] != "/" and request.get("HTTP_SEC_FETCH_SITE", "none") not in ("none", "same-origin")
        ):
            why = "Other sites may not use the monitor."
        else:
            return None
        return "403 Forbidden", "text/plain", why.encode()

    def _answer(self, request: dict[str, Any]) -> Answer:
        route, watch = (request["REQUEST_METHOD"], request["PATH_INFO"]), self._watch
        if route == ("GET", "/"):
            return "200 OK", "text/html", self._page.text.encode()
        if route == ("GET", "/wiring"):
            return "200 OK", "text/plain", self._wiring.encode(errors="replace")
        if route == ("GET", "/state"):
            if watch is None:
                return "200 OK", "application/json", b'{"status":"starting"}'
            have = msgspec.json.decode(parse_qs(request["QUERY_STRING"]).get("have", ["{}"])[0], type=dict[str, Any])
            watch.asked_at, state = time.monotonic(), watch.state(have)
            if state["status"] != "running":
                self._seen_end.set()
            return "200 OK", "application/json", as_json(state)
        if route == ("POST", "/control") and request.get("CONTENT_TYPE") == "application/json":  # no form can send that
            return self._control(msgspec.json.decode(request["wsgi.input"].read(_MOST_BYTES), type=_Control))
        return "404 Not Found", "text/plain", b"There is no such page."

    def _control(self, control: _Control) -> Answer:
        if self._watch is None or self._watch.pace is None:
            return "409 Conflict", "text/plain", b"Only a replay can be paused."
        if control.step is not None:
            self._watch.pace.step(control.step)
        elif control.speed is None or control.speed >= 1e-3:
            self._watch.pace.set(control.speed, control.paused)
        else:
            raise ValueError
        return "200 OK", "application/json", b"{}"

    def close(self) -> None:
        if self._thread.is_alive():
            if self._watch and self._watch.status != "running" and time.monotonic() - self._watch.asked_at < 30:
                time.sleep(0.1 * self._seen_end.wait(_LAST_LOOK))
            self._server.trigger.pull_trigger(lambda: [one.close() for one in list(self._server._map.values())])
            self._thread.join(2.0)
            self._server.task_dispatcher.shutdown(timeout=1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
