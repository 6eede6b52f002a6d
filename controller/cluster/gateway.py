"""The HTTP gateway of one member of etcd, whatever its version, and why it gives no answer."""

import json
import ssl
from http.client import BadStatusLine
from urllib.parse import urlsplit

from controller.settings import OLDEST_ETCD, EtcdSettings
from placement.extras import MissingExtraError

try:
    import urllib3
    from urllib3 import BaseHTTPResponse  # new in version 2
except ImportError as error:
    raise MissingExtraError("Working with etcd", "etcd") from error

CLIENT_PORT = 2379
# What a request, or the reading of its answer, raises if a member fails.
FAILURES = OSError, ValueError, urllib3.exceptions.HTTPError

_KEPT_CONNECTIONS = 10
# A member that is cut off from the others then says so, and does not keep us waiting.
_HEADERS = {"Content-Type": "application/json", "Grpc-Metadata-Hasleader": "true"}


class Gateway:
    """Sends requests to the member at `url`. For any thread."""

    def __init__(self, url: str, settings: EtcdSettings) -> None:
        self.url, self._settings = url, settings
        self._api = "/v3/"
        self._pool: urllib3.HTTPConnectionPool | None = None
        self._has_answered = False

    def post(self, path: str, body: object, timeout: float) -> BaseHTTPResponse:
        """The member's response, with its body still to be read. Raises one of `FAILURES`."""
        data = json.dumps(body).encode()
        response = self._request("POST", self._api + path, data, timeout)
        if _is_unknown_path(response):
            version = self._version(timeout)
            self._api = _api_of(version)
            response = self._request("POST", self._api + path, data, timeout)
            if _is_unknown_path(response):
                raise ValueError(
                    f"etcd {version} has no HTTP gateway there: set `enable-grpc-gateway: true` "
                    "in its --config-file, and give its port for clients, not that for peers"
                )
        return response

    def explain(self, error: BaseException) -> str:
        """Say why a request raised one of `FAILURES`."""
        while isinstance(error, urllib3.exceptions.HTTPError) and (
            deeper := error.__cause__ or error.__context__
        ):
            error = deeper
        if isinstance(error, TimeoutError):
            return "no answer in time"
        cause = getattr(error, "strerror", None) or str(error)
        if isinstance(error, BadStatusLine) and not isinstance(error, ConnectionError):
            cause = "its answer is not HTTP/1"  # the error's own text is gRPC's binary greeting
        hung_up = isinstance(error, (BadStatusLine, ConnectionResetError, BrokenPipeError))
        if hung_up and not self._has_answered:
            return (
                f"{cause}. If etcd has --listen-client-http-urls, give that URL; "
                "if it uses TLS, give https:// and the certificates"
            )
        return cause

    def _request(
        self, method: str, path: str, data: bytes | None, timeout: float
    ) -> BaseHTTPResponse:
        pool = self._pool = self._pool or self._new_pool()
        try:
            response = pool.urlopen(
                method, path, data, _HEADERS, retries=False, timeout=timeout, preload_content=False
            )
        except FAILURES as error:
            # The next pool reads the certificates again, as they may be renewed. That is slow, so
            # it is not done for a member that is merely away. urllib3 counts a refused connection
            # as a timeout.
            if not isinstance(error, urllib3.exceptions.TimeoutError):
                self._pool = None
            raise
        self._has_answered = True
        return response

    def _new_pool(self) -> urllib3.HTTPConnectionPool:
        url = urlsplit(self.url)
        host, port = url.hostname or "", url.port or CLIENT_PORT
        if url.scheme == "http":
            return urllib3.HTTPConnectionPool(host, port, maxsize=_KEPT_CONNECTIONS)
        context = _tls_context(self._settings)
        return urllib3.HTTPSConnectionPool(
            host, port, maxsize=_KEPT_CONNECTIONS, ssl_context=context
        )

    def _version(self, timeout: float) -> str:
        answer = self._request("GET", "/version", None, timeout).data
        try:
            return str(json.loads(answer)["etcdserver"])
        except (ValueError, KeyError, TypeError):
            raise ValueError("it is not etcd: it has neither etcd's API nor its /version") from None


def _is_unknown_path(response: BaseHTTPResponse) -> bool:
    """etcd's own "not found", as for a lease, has the same status, but is JSON."""
    if response.status != 404 or "json" in response.headers.get("Content-Type", ""):
        return False
    response.drain_conn()
    return True


def _api_of(version: str) -> str:
    """The path under which this version of etcd has its API."""
    release = tuple(map(int, version.split(".")[:2]))
    if release < OLDEST_ETCD:
        oldest = ".".join(map(str, OLDEST_ETCD))
        raise ValueError(f"it is etcd {version}, and Chainloom needs {oldest} or later")
    return "/v3beta/" if release == (3, 3) else "/v3/"


def _refuse_passphrase() -> str:
    """OpenSSL would otherwise ask for the key's passphrase on the terminal, from any thread."""
    raise ValueError("the key is encrypted; give one without a passphrase")


def _tls_context(settings: EtcdSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.authority)
        if settings.certificate:
            context.load_cert_chain(settings.certificate, settings.key, _refuse_passphrase)
    except (OSError, ValueError) as error:
        files = filter(None, [settings.authority, settings.certificate, settings.key])
        names = ", ".join(map(str, files))
        raise ValueError(f"cannot load the TLS files {names}: {error}") from error
    # Python 3.13 turns this on, and then refuses an authority that has no key usage, such as
    # `openssl req -x509` makes. etcd and etcdctl take it.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
