"""The coordinator's calls to one database server."""

import http.client
import socket
import ssl
import threading
import time
from contextlib import closing, suppress
from http import HTTPStatus
from pathlib import Path
from urllib.parse import urlsplit

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from flwr_fsl.errors import FSLError, InputError
from flwr_fsl.protocol.messages import Reply
from flwr_fsl.servers import bodies, limits
from flwr_fsl.servers.signatures import CHALLENGE, HEADER, Signed, Signer

# This is the time to connect and get a challenge. It can be short, since a server hands out a
# challenge at once, however busy its database is.
CONNECT_SECONDS = 10.0

_READ_BYTES = 2**20
# This is more than a challenge has, so that a longer answer is not taken for one.
_CHALLENGE_READ_BYTES = 100

# A refusal is explained by its status alone. Its text is not signed, so anyone on the path could
# have written that.
_REFUSALS: dict[int, str] = {
    HTTPStatus.FORBIDDEN: "it refuses the coordinator's signature; see that it runs with this "
    "database's key, and with the coordinator's federation file",
    HTTPStatus.CONFLICT: "it took the request for a replay",
    HTTPStatus.REQUEST_ENTITY_TOO_LARGE: "the request is too large; raise its --max-body-mb",
}

# No root certificate mends these faults. They are listed by OpenSSL's codes.
_CERTIFICATE_REMEDIES = {
    9: "check the coordinator's clock, and the certificate's dates",
    10: "renew it, or check the coordinator's clock",
    62: "give the server a certificate for that name",
    64: "give the server a certificate for that address",
}


class UnreachableError(FSLError):
    """Nothing answers at the address. Time may mend that."""


class TooSlowError(UnreachableError):
    """The server's whole reply did not come by the deadline."""


class MismatchError(FSLError):
    """What answers is not this database, or does not know this coordinator."""


def trusting(root_certificates: Path | None) -> ssl.SSLContext:
    """A TLS context that trusts these certificates, or the system's if there are none.

    Each is trusted by itself, be it an authority's or a server's own.
    """
    try:
        context = ssl.create_default_context(cafile=root_certificates)
    except OSError as error:
        raise InputError(
            f"Cannot use {root_certificates} as root certificates ({error.strerror}). Give a PEM "
            "file with the servers' certificates, or with their authority's."
        ) from None
    # Python 3.13 changed the default flags. Its strict checks refuse an authority from a plain
    # `openssl req -x509`, and earlier versions refuse a server's own certificate as a root.
    context.verify_flags = ssl.VERIFY_X509_TRUSTED_FIRST | ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


class Link:
    """Makes signed calls to one server.

    Each call has its own connection, which follows no redirect and takes no proxy.
    `trust_setting` is what the user sets to give `tls` its root certificates.
    """

    def __init__(
        self,
        address: str,
        database_key: str,
        key: X25519PrivateKey,
        tls: ssl.SSLContext,
        trust_setting: str = "root_certificates",
    ) -> None:
        self._address = address
        self._url = urlsplit(address)
        self._tls = tls
        self._trust_setting = trust_setting
        self._signer = Signer(key, database_key)

    def call(self, call: bodies.Call, timeout: float) -> Reply:
        """Get a challenge, send the call, and return the reply, all within `timeout` seconds.

        It raises `MalformedError` only for a reply that the database itself has signed.
        """
        pieces = bodies.pack(call)
        digest = bodies.digest(pieces)
        began = time.monotonic()
        connect_timeout = min(timeout, CONNECT_SECONDS)
        connection = self._connection(connect_timeout)
        watchdog = _Watchdog()
        try:
            with closing(connection), closing(watchdog):
                connection.connect()
                watchdog.set(connection.sock, began + connect_timeout)
                challenge = self._get_challenge(connection)

                connection.sock.settimeout(timeout)
                watchdog.set(connection.sock, began + timeout)
                self._post(connection, Signed(challenge, digest), pieces)
                body = self._read_reply(connection, challenge)
        except (OSError, http.client.HTTPException, MismatchError) as error:
            raise self._explained(error, overdue=watchdog.fired) from None
        return bodies.unpack(body, Reply)

    def _connection(self, timeout: float) -> http.client.HTTPConnection:
        if self._url.scheme == "https":
            return http.client.HTTPSConnection(self._url.netloc, timeout=timeout, context=self._tls)
        return http.client.HTTPConnection(self._url.netloc, timeout=timeout)

    def _path(self, route: str) -> str:
        """A server behind a proxy may have a path in its address, and its routes below that."""
        prefix = self._url.path.rstrip("/")
        return f"{prefix}/{route}"

    def _get_challenge(self, connection: http.client.HTTPConnection) -> str:
        connection.request("GET", self._path("challenge"))
        response = connection.getresponse()
        challenge = response.read(_CHALLENGE_READ_BYTES).decode("latin-1")
        # A proxy answers with such a status while the server behind it is down.
        if response.status >= HTTPStatus.INTERNAL_SERVER_ERROR:
            raise ConnectionError(f"status {response.status}")
        if not CHALLENGE.fullmatch(challenge) or response.will_close:
            raise MismatchError("it is not a database server")
        return challenge

    def _post(
        self, connection: http.client.HTTPConnection, signed: Signed, pieces: bodies.Pieces
    ) -> None:
        length = bodies.size(pieces)
        headers = {
            "content-length": str(length),
            HEADER: self._signer.sign("request", signed, length),
        }
        # A server that refuses a request closes without reading the body, which makes the sending
        # fail. Its response, with the reason, may still be there to read.
        with suppress(BrokenPipeError, ConnectionResetError, ssl.SSLEOFError):
            connection.request("POST", self._path("database"), bodies.chunks(pieces), headers)

    def _read_reply(self, connection: http.client.HTTPConnection, challenge: str) -> bytearray:
        """The reply's body, if it is whole, and this database has signed it for this request."""
        with connection.getresponse() as response:
            if response.status != HTTPStatus.OK:
                raise MismatchError(_REFUSALS.get(response.status, f"status {response.status}"))
            length = response.length or 0
            signed = self._signer.verify("reply", response.getheader(HEADER, ""), length)
            if signed is None or signed.challenge != challenge:
                raise MismatchError("its reply lacks this database's signature")
            if length > limits.BODY_BYTES:
                raise MismatchError("its reply is too large")
            body = bytearray()
            while piece := response.read(_READ_BYTES):
                body += piece
        if len(body) < length:
            raise ConnectionError("its reply was cut short")
        if bodies.digest([body]) != signed.digest:
            raise MismatchError("its reply was altered on the way")
        return body

    def _explained(self, error: Exception, overdue: bool) -> FSLError:
        """The error for the user, which names the server and tells whether waiting may help."""
        if overdue or isinstance(error, TimeoutError):
            return TooSlowError(f"{self._address} gave no reply in time")
        if isinstance(error, MismatchError):
            return MismatchError(f"at {self._address}, {error}")
        if isinstance(error, ssl.SSLCertVerificationError):
            trust_it = f"set {self._trust_setting} to a PEM file that has it, or its authority's"
            remedy = _CERTIFICATE_REMEDIES.get(error.verify_code, trust_it)
            return MismatchError(
                f"the certificate of {self._address} is not trusted ({error.verify_message}); "
                f"{remedy}"
            )
        if isinstance(error, ssl.SSLError) and error.reason == "WRONG_VERSION_NUMBER":
            return MismatchError(f"{self._address} has no TLS; start it with --tls-certificate")
        return UnreachableError(f"{self._address} does not answer ({_cause(error)})")


def _cause(error: Exception) -> str:
    if not isinstance(error, OSError):
        # The text of an HTTP error quotes the peer, so only its type is shown.
        return type(error).__name__
    return error.strerror or str(error)


class _Watchdog:
    """Ends a connection at a deadline.

    A socket's own timeout cannot do that, since it begins anew with each byte that arrives.
    """

    def __init__(self) -> None:
        self.fired = False
        self._timer: threading.Timer | None = None

    def set(self, connection: socket.socket, deadline: float) -> None:
        """Replace any earlier deadline with this one, which is on the monotonic clock."""

        def fire() -> None:
            self.fired = True
            # A TLS socket's own method would also take its TLS state from the thread that reads.
            with suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)

        self.close()
        self._timer = threading.Timer(deadline - time.monotonic(), fire)
        self._timer.daemon = True
        self._timer.start()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
