"""Files from a web server of our own, on the loopback."""

import gzip
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from lightning_patchpro.data.arrays import read_inputs
from lightning_patchpro.data.files import read_bytes

TEXT = b"a,b\n" + b"0.5,0.25\n" * 500


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = gzip.compress(TEXT) if "encoded" in self.path or ".gz" in self.path else TEXT
        self.send_response(404 if "missing" in self.path else 200)
        if "encoded" in self.path:
            self.send_header("Content-Encoding", "gzip")
        if "streamed" not in self.path:
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def url():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize(
    "name", ["plain.csv", "streamed.csv", "encoded.csv", "streamed.csv.gz", "a.csv?key=b/c.d"]
)
def test_a_table_is_read_however_it_is_sent(url, name):
    assert read_inputs(f"{url}/{name}").shape == (500, 2)


def test_refusals(url):
    with pytest.raises(ValueError, match="larger than the limit"):
        read_bytes(f"{url}/streamed.csv", 1000)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        read_bytes(f"{url}/missing.csv", 1000)
