"""A plain web server on loopback. It lists no directory, counts its bytes, and can misbehave."""

import contextlib
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


class Site(ThreadingHTTPServer):
    def __init__(self, directory):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.directory = directory
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.log = []  # for each request: its path with the query, and the bytes of the answer
        self.ranges = True
        self.absent = 404  # the status for a file that there is not
        self.fault = lambda path: None  # or a status, or one of the words in `_Handler.do_GET`

    def traffic(self):
        """The requests and the bytes since the last call."""
        log, self.log = self.log, []
        return len(log), sum(size for _, size in log)

    def handle_error(self, request, address):
        pass  # a client may hang up on an answer that it does not want


@contextlib.contextmanager
def serving(directory):
    with Site(directory) as site:
        thread = threading.Thread(target=site.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield site
        finally:
            site.shutdown()
            thread.join()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        site = self.server
        file, fault = site.directory / unquote(urlsplit(self.path).path[1:]), site.fault(self.path)
        if fault == "silent":
            self.rfile.read(1)  # until the client hangs up
        if fault in ("silent", "hang up"):
            return None
        if isinstance(fault, int) or not (file.is_file() or fault == "page"):
            return self._answer(fault if isinstance(fault, int) else site.absent, b"no")
        data = b"<html>Log in</html>" if fault == "page" else file.read_bytes()
        span = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not (span and site.ranges):
            return self._answer(200, data, fault)
        start, stop = int(span[1]), min(int(span[2]) + 1, len(data))
        if start >= stop:
            return self._answer(416, b"")
        if fault == "short":
            stop = (start + stop + 1) // 2
        elif fault == "shifted":
            start += 1
        where = f"bytes {start}-{stop - 1}/{len(data)}"
        return self._answer(206, data[start:stop], fault, {"Content-Range": where})

    def _answer(self, status, body, fault=None, headers=()):
        self.server.log.append((self.path, len(body)))
        self.send_response(status)
        for key, value in {"Content-Length": len(body), **dict(headers)}.items():
            self.send_header(key, value)
        self.end_headers()
        body = bytes(len(body)) if fault == "zeros" else body
        self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

    def log_message(self, *arguments):
        pass
