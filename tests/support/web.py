"""A web server on loopback, with the habits of real ones."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest


class Handler(SimpleHTTPRequestHandler):
    """Python's own server, with the listings of others. It ignores ranges, and gives no ETag."""

    def log_message(self, *_):
        pass

    def send_head(self):
        if status := self.server.refusals.get(self.path.rpartition("/")[2]):
            return self.send_error(status)
        return super().send_head()

    def list_directory(self, path):
        if self.server.listing in (403, 404):
            return self.send_error(self.server.listing)
        page = super().list_directory(path)
        if self.server.listing == "no dot files":  # of the same length, and with a link that sorts
            page.getbuffer()[:] = page.getvalue().replace(b'href=".z', b'href="?C')
        return page


@pytest.fixture
def web(tmp_path):
    """A web server on loopback for the test's folder."""
    pytest.importorskip("aiohttp")
    server_class = type("Server", (ThreadingHTTPServer,), {"request_queue_size": 128})
    with server_class(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.url, server.listing, server.refusals = f"http://127.0.0.1:{server.server_port}", "whole", {}
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()
