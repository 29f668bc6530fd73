"""Says why a call to the SuperLink failed, and what its operator can do about it."""

import ssl
import time
from email.utils import parsedate_to_datetime

import httpx

from flwr_fsl.flower.client.fleet import (
    MAX_TIMESTAMP_DIFF_SECONDS,
    MIN_TIMESTAMP_DIFF_SECONDS,
    ApiErrorCode,
    FlowerError,
)

# The SuperLink's Date header may be this many seconds behind its clock.
_DATE_PRECISION = 2
_CLOCK_AHEAD_LIMIT = -MIN_TIMESTAMP_DIFF_SECONDS
_CLOCK_BEHIND_LIMIT = MAX_TIMESTAMP_DIFF_SECONDS
# TLS fails with one of these reasons if the other side speaks plain HTTP.
_NO_TLS_REASONS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE")


def status_of(error: httpx.HTTPError) -> int | None:
    """The HTTP status with which the SuperLink refused, or None if it gave no answer."""
    if isinstance(error, httpx.HTTPStatusError):
        return error.response.status_code
    return None


def code_of(error: httpx.HTTPError) -> int | None:
    """Flower's own code for a refusal, if it has one."""
    if not isinstance(error, httpx.HTTPStatusError):
        return None
    refusal = FlowerError.from_json(error.response.text)
    return refusal.code if refusal else None


def is_outage(error: httpx.HTTPError) -> bool:
    """Whether the call did not get through, so that the same call may work later."""
    from_a_proxy = (
        httpx.codes.TOO_MANY_REQUESTS,
        httpx.codes.BAD_GATEWAY,
        httpx.codes.SERVICE_UNAVAILABLE,
        httpx.codes.GATEWAY_TIMEOUT,
    )
    return status_of(error) is None or status_of(error) in from_a_proxy


def was_never_sent(error: httpx.HTTPError) -> bool:
    return isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)


def needs_other_options(error: httpx.HTTPError) -> bool:
    """Whether the command's options do not fit this SuperLink, so that waiting is of no use."""
    needs_key = code_of(error) == ApiErrorCode.FLEET_SUPERNODE_REGISTRATION_DISABLED
    tls_error = _tls_error(error)
    is_untrusted = isinstance(tls_error, ssl.SSLCertVerificationError)
    return needs_key or is_untrusted or _lacks_tls(tls_error)


def explain(error: httpx.HTTPError) -> str:
    """The cause of a failure, and its remedy."""
    if isinstance(error, httpx.HTTPStatusError):
        return _explain_refusal(error)
    tls_error = _tls_error(error)
    if isinstance(tls_error, ssl.SSLCertVerificationError):
        return (
            f"The SuperLink's certificate is not trusted ({tls_error.verify_message}). Give "
            "--root-certificates the authority that signed it, and --superlink a name that is in "
            "it. If it is out of date, check this machine's clock too."
        )
    if _lacks_tls(tls_error):
        return (
            "The SuperLink does not speak TLS. Give it a certificate, or use --insecure here, "
            "with no --root-certificates and no node key."
        )
    cause = str(error).rstrip(".") or type(error).__name__
    if was_never_sent(error):
        return f"The SuperLink cannot be reached ({cause}). Check --superlink, and that it runs."
    broke = f"The connection to the SuperLink broke ({cause})."
    if error.request.url.scheme == "http":
        return f"{broke} If the SuperLink has TLS, leave out --insecure."
    return broke


def _explain_refusal(error: httpx.HTTPStatusError) -> str:
    code = code_of(error)
    if code == ApiErrorCode.FLEET_SUPERNODE_REGISTRATION_DISABLED:
        return (
            "The SuperLink admits only registered nodes. Register a key with `flwr supernode "
            "register`, and give it to --auth-supernode-private-key."
        )
    if code == ApiErrorCode.FLEET_NODE_ACTIVATION_FAILED:
        # The SuperLink gives the same answer in both cases.
        return (
            "This node's key is not registered with the SuperLink. Register it with `flwr "
            "supernode register`. If it is registered, another node with this key is online, or "
            "was within the last minute."
        )
    response = error.response
    if response.status_code == httpx.codes.UNAUTHORIZED:
        return _explain_clock(response) or (
            "The SuperLink does not accept this node's signature. Check this machine's clock, "
            "and that no proxy drops Flower's headers."
        )
    return f"The SuperLink answered with status {response.status_code}: {response.text!r:.200}."


def _explain_clock(response: httpx.Response) -> str | None:
    """Say how far off this machine's clock is, if that can be why its signature was refused."""
    try:
        their_time = parsedate_to_datetime(response.headers.get("date", "")).timestamp()
    except ValueError:
        return None
    ahead = time.time() - their_time
    if ahead > _CLOCK_AHEAD_LIMIT - _DATE_PRECISION:
        offset = f"{ahead:,.0f} s ahead of the SuperLink's, which allows {_CLOCK_AHEAD_LIMIT} s"
    elif -ahead > _CLOCK_BEHIND_LIMIT - _DATE_PRECISION:
        offset = f"{-ahead:,.0f} s behind the SuperLink's, which allows {_CLOCK_BEHIND_LIMIT} s"
    else:
        return None
    return f"This machine's clock is about {offset}. Set both clocks by NTP."


def _tls_error(error: BaseException) -> ssl.SSLError | None:
    """The TLS library's own error, which httpx wraps twice."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, ssl.SSLError):
        cause = cause.__cause__ or cause.__context__
    return cause


def _lacks_tls(tls_error: ssl.SSLError | None) -> bool:
    return getattr(tls_error, "reason", None) in _NO_TLS_REASONS
