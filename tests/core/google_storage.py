"""Loopback servers that misbehave on request: an imitation of Google Cloud Storage, and an HTTP proxy."""

import json
import re
import threading
from collections import deque
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

_ROUTE = re.compile(r"(?:/download|/upload)?/storage/v1/b/(?P<bucket>[^/]+)(?P<objects>/o)?/?(?P<key>.*)")


class Server(ThreadingHTTPServer):
    """Each request meets the next of `faults`, and after those `always`. `asked` lists the requests.

    A fault is an HTTP status, "stall" (no answer), "drop" (the connection closes), "cut" (half an answer),
    "pause" (half an answer, then silence) or "forget" (the work is done, and the answer lost).
    """

    request_queue_size = 128

    def __init__(self, handler):
        super().__init__(("127.0.0.1", 0), handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.faults, self.always, self.asked = deque(), None, []
        self.buckets, self.closing = {}, threading.Event()

    def upload(self, folder, bucket):
        files = (path for path in folder.rglob("*") if path.is_file())
        self.buckets[bucket] = {str(path.relative_to(folder)): path.read_bytes() for path in files}

    def handle_error(self, *_):
        """Clients that give up close their connections."""


@contextmanager
def serving(handler):
    with Server(handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()


class _Faulty(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.asked.append((self.command, self.path, dict(self.headers)))
        try:
            fault = server.faults.popleft()
        except IndexError:
            fault = server.always
        if fault == "stall":
            server.closing.wait()
            return
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if fault == "drop":
            return
        status, content = _error(fault) if isinstance(fault, int) else self.answer(body)
        if fault == "forget":
            return
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if fault in ("cut", "pause") else content)
        if fault == "pause":
            server.closing.wait()

    do_POST = do_DELETE = do_HEAD = do_CONNECT = do_GET

    def log_message(self, *_):
        pass


class Proxy(_Faulty):
    def answer(self, body):
        target = urlsplit(self.path)
        assert target.hostname == "127.0.0.1"
        connection = HTTPConnection(target.hostname, target.port)
        connection.request(self.command, f"{target.path}?{target.query}", body, dict(self.headers))
        with connection.getresponse() as response:
            return response.status, response.read()


class Storage(_Faulty):
    """The part of the JSON API that gcsfs uses to list, read, write and delete."""

    def answer(self, body):
        url = urlsplit(self.path)
        route, query = _ROUTE.fullmatch(url.path), dict(parse_qsl(url.query))
        objects, key = self.server.buckets.get(route["bucket"]), unquote(route["key"])
        if objects is None or (key and key not in objects):
            return _error(404)

        def described(name):
            return {"bucket": route["bucket"], "name": name, "size": str(len(objects[name]))}

        if self.command == "POST":
            _, about, rest = body.split(b"\n\n", 2)
            key = json.loads(about.partition(b"\n")[0])["name"]
            if query.get("ifGenerationMatch") == "0" and key in objects:
                return _error(412)
            objects[key] = rest.removesuffix(b"\n--==0==--")
        elif self.command == "DELETE":
            del objects[key]
            return 204, b""
        elif query.get("alt") == "media":
            if span := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")):
                return 206, objects[key][int(span[1]) : int(span[2] or len(objects[key])) + 1]
            return 200, objects[key]
        if key:
            return 200, json.dumps(described(key)).encode()
        prefix, items, folders = query.get("prefix", ""), [], set()
        for name in sorted(name for name in list(objects) if name.startswith(prefix)):
            folder, slash, _ = name.removeprefix(prefix).partition("/")
            if slash and query.get("delimiter"):
                folders.add(f"{prefix}{folder}/")
            else:
                items.append(described(name))
        listing = {"kind": "storage#objects", "items": items, "prefixes": sorted(folders)}
        return 200, json.dumps(listing if route["objects"] else {"name": route["bucket"]}).encode()


def _error(status):
    return status, json.dumps({"error": {"code": status, "message": "says the imitation"}}).encode()
