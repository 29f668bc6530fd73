"""`flwr-fsl serve`: one database, as a server of its own."""

import logging
from argparse import Namespace
from http.client import HTTP_PORT, HTTPS_PORT
from urllib.parse import urlsplit

from flwr_fsl.coding import threads
from flwr_fsl.errors import InputError
from flwr_fsl.servers import listener
from flwr_fsl.servers.links import is_loopback
from flwr_fsl.servers.service import DatabaseService

log = logging.getLogger("flwr.fsl")

_BYTES_PER_MB = 2**20


def serve(arguments: Namespace) -> None:
    if bool(arguments.tls_certificate) != bool(arguments.tls_key):
        raise InputError("TLS needs both --tls-certificate and --tls-key.")
    if arguments.max_body_mb < 1:
        raise InputError("--max-body-mb must be at least 1.")
    if arguments.threads is not None and arguments.threads < 1:
        raise InputError("--threads must be at least 1.")
    threads.allow(arguments.threads or threads.cores())
    listener.log_to_stderr()
    tls = None
    if arguments.tls_certificate:
        tls = listener.tls_context(arguments.tls_certificate, arguments.tls_key)
    stop = listener.stop_on_signals()
    service = DatabaseService(arguments.key, arguments.federation, arguments.store)

    port = _port(arguments, service.address)
    _warn_about_tls(service.address, arguments.host, has_tls=tls is not None)
    listening = listener.listen(arguments.host, port)
    max_body = arguments.max_body_mb * _BYTES_PER_MB
    listener.Listener(service, listening, tls, max_body).run(stop)


def _port(arguments: Namespace, address: str | None) -> int:
    """The port that was asked for, or else that of the database's address."""
    if arguments.port is not None:
        return int(arguments.port)
    if address is None:
        raise InputError(f"{arguments.federation} has no address for this database. Give --port.")
    url = urlsplit(address)
    if url.port is not None:
        return url.port
    return HTTPS_PORT if url.scheme == "https" else HTTP_PORT


def _warn_about_tls(address: str | None, host: str, has_tls: bool) -> None:
    if address is not None:
        address_has_tls = urlsplit(address).scheme == "https"
        if address_has_tls != has_tls:
            log.warning(
                "The federation file has %s for this database, but the server runs %s TLS. That "
                "works only behind a proxy",
                address,
                "with" if has_tls else "without",
            )
            return
    if not has_tls and not is_loopback(host):
        log.warning("Without TLS, the network can see the union, the metrics and who takes part")
