"""An S3 server on 127.0.0.1, as fixtures."""

import os
import threading
import uuid

import fsspec.config
import pytest
from werkzeug import Response

KEYS = {"AWS_ACCESS_KEY_ID": "DUMMYKEYID", "AWS_SECRET_ACCESS_KEY": "dummy/secret"}


class Server:
    """moto's S3, with a log of its requests."""

    def __init__(self, tls=None):
        from moto.server import create_backend_app
        from werkzeug.serving import make_server

        self.requests, self._app = [], create_backend_app("s3")
        self._turn = threading.Lock()  # S3's conditional writes are atomic; moto's are not
        self.refusal = None
        self.failure = lambda request: None  # or a status and a code
        self.http = make_server("127.0.0.1", 0, self._serve, threaded=True, ssl_context=tls)
        self.endpoint = f"http{'s' * bool(tls)}://127.0.0.1:{self.http.port}"

    def _serve(self, request, respond):
        self.requests.append((request["REQUEST_METHOD"], request["PATH_INFO"]))
        failure, message = self.failure(request), "No"
        if self.refusal:
            failure, message = ("403 Forbidden", self.refusal), f"Not {KEYS['AWS_ACCESS_KEY_ID']}"
        if failure:
            body = f"<Error><Code>{failure[1]}</Code><Message>{message}</Message></Error>"
            # A Response sends no body for HEAD, which a client would take for a broken reply.
            return Response(body, failure[0], mimetype="application/xml")(request, respond)
        with self._turn:
            return self._app(request, respond)

    def downloads(self):
        return [p for how, p in self.requests if how == "GET" and p.endswith((".parquet", ".csv"))]


@pytest.fixture(scope="module")
def server():
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("AWS_", "FSSPEC_")) or name.lower().endswith("_proxy"):
                patch.delenv(name)
        patch.setattr(fsspec.config, "conf", {})
        settings = {"AWS_EC2_METADATA_DISABLED": "true", "AWS_DEFAULT_REGION": "us-east-1"}
        settings |= dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), os.devnull)
        for name, value in (KEYS | settings).items():
            patch.setenv(name, value)
        server = Server()
        patch.setenv("AWS_ENDPOINT_URL", server.endpoint)
        threading.Thread(target=server.http.serve_forever, daemon=True).start()
        yield server
        server.http.shutdown()


@pytest.fixture(scope="module")
def s3(server):
    return fsspec.filesystem("s3", endpoint_url=server.endpoint, use_listings_cache=False)


@pytest.fixture
def bucket(s3):
    url = f"s3://lake-{uuid.uuid4().hex}"
    s3.mkdir(url)
    return url
