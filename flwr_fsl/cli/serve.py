"""`flwr-fsl serve`: one database, as a server of its own."""

import logging
from argparse import Namespace
from urllib.parse import urlsplit

from flwr_fsl.errors import InputError
from flwr_fsl.servers import listener
from flwr_fsl.servers.links import is_loopback
from flwr_fsl.servers.service import DatabaseService

log = logging.getLogger("flwr.fsl")


def serve(arguments: Namespace) -> None:
    certificate, key = arguments.tls_certificate, arguments.tls_key
    if bool(certificate) != bool(key):
        raise InputError("TLS needs both --tls-certificate and --tls-key.")
    if arguments.max_body_mb < 1:
        raise InputError("--max-body-mb must be at least 1.")
    listener.log_to_stderr()
    tls = listener.tls_context(certificate, key) if certificate else None
    stop = listener.stop_on_signals()
    service = DatabaseService(arguments.key, arguments.federation, arguments.store)
    url, port = urlsplit(service.address or ""), arguments.port
    if port is None and service.address:
        port = url.port or (443 if url.scheme == "https" else 80)
    if port is None:
        raise InputError(f"{arguments.federation} has no address for this database. Give --port.")
    if url.scheme and (url.scheme == "https") != bool(tls):
        log.warning(
            "The federation file has %s for this database, but the server runs %s TLS. That works "
            "only behind a proxy",
            *(service.address, "with" if tls else "without"),
        )
    elif not (tls or is_loopback(arguments.host)):
        log.warning("Without TLS, the network can see the union, the metrics and who takes part")
    listening = listener.listen(arguments.host, port)
    listener.Listener(service, listening, tls, arguments.max_body_mb * 2**20).run(stop)
