"""The protections in `servers`."""

from experiments.protections.protection import Protection

REQUESTS = "tests/servers/test_requests.py::test_"
SERVING = "tests/servers/test_training.py::test_"
LOG_LIMIT = "tests/servers/test_log_limit.py::test_"
REPLAYED = REQUESTS + "a_recorded_request_is_served_once_also_across_a_restart"
ONE_FIT = REQUESTS + "a_request_fits_one_server_one_direction_and_one_body"
OWN_REPLY = REQUESTS + "the_coordinator_takes_only_the_whole_signed_reply_to_its_own_request"

PROTECTIONS = [
    Protection(
        "a connection gets few challenges",
        "servers/routes.py",
        "{} if is_first else _CLOSE",
        "{}",
        REQUESTS + "a_connection_gets_few_challenges",
    ),
    Protection(
        "a server checks the signature",
        "servers/signatures.py",
        "return signed if genuine else None",
        "return signed",
        REQUESTS + "only_the_coordinator_is_served",
    ),
    Protection(
        "a challenge is good once",
        "servers/signatures.py",
        " or challenge in self._used:",
        ":",
        REPLAYED,
    ),
    Protection(
        "a restart voids all challenges",
        "servers/signatures.py",
        "os.urandom(_SECRET_BYTES)",
        "bytes(_SECRET_BYTES)",
        REPLAYED,
    ),
    Protection(
        "a challenge expires",
        "servers/signatures.py",
        "if expiry < now or",
        "if",
        REQUESTS + "a_request_that_was_held_back_expires",
    ),
    Protection(
        "a signature has a direction",
        "servers/signatures.py",
        'f"{direction} {signed.challenge}',
        'f"{signed.challenge}',
        ONE_FIT,
    ),
    Protection(
        "a request's body is signed",
        "servers/routes.py",
        "if bodies.digest([body]) != signed.digest:",
        "if False:",
        ONE_FIT,
    ),
    Protection(
        "a body has a limit",
        "servers/routes.py",
        "> self._max_body:",
        "> 10**30:",
        REQUESTS + "a_body_is_refused_before_it_is_sent",
    ),
    Protection(
        "a reply fits one request",
        "servers/link.py",
        " or signed.challenge != challenge",
        "",
        OWN_REPLY,
    ),
    Protection(
        "a reply's body is signed",
        "servers/link.py",
        "if bodies.digest([body]) != signed.digest:",
        "if False:",
        OWN_REPLY,
    ),
    Protection(
        "strangers have few connections",
        "servers/connections.py",
        "                self.make_room()",
        "                pass",
        REQUESTS + "a_round_ends_while_strangers_hold_every_place",
    ),
    Protection(
        "a slow sender is dropped",
        "servers/connections.py",
        "elif connection.deadline < now:",
        "elif False:",
        REQUESTS + "a_slow_sender_is_dropped",
    ),
    Protection(
        "a signed request that stalls is dropped",
        "servers/routes.py",
        "min(limits.PAUSE_SECONDS, seconds_left)",
        "math.inf",
        REQUESTS + "a_signed_request_that_stalls_is_dropped",
    ),
    Protection(
        "a reply that drips has a deadline",
        "servers/link.py",
        "watchdog.set(connection.sock, began + timeout)",
        "watchdog.close()",
        OWN_REPLY,
    ),
    Protection(
        "a server logs no key",
        "servers/service.py",
        '%.300r", problem.text)',
        '%.300r", self._key.private_bytes_raw())',
        SERVING + "a_servers_log_has_no_key_share_or_mask",
    ),
    Protection(
        "a server keeps to its federation file",
        "servers/service.py",
        "self._file.current().check(parameters)",
        "pass",
        SERVING + "a_server_holds_the_coordinator_to_its_own_federation_file",
    ),
    Protection(
        "a server's attempts outlast its restart",
        "servers/service.py",
        "kept_in(self._attempts_file, self._state.attempts) as",
        "kept_in(None, self._state.attempts) as",
        SERVING + "a_restarted_server_does_not_take_part_in_an_attempt_again",
    ),
    Protection(
        "a server seals what it sends",
        "servers/service.py",
        "Sealed(self._party, channel).handle(request)",
        "self._party.handle(channel.open_all(request))",
        SERVING + "no_share_or_mask_passes_the_coordinator_in_the_clear",
    ),
    Protection(
        "malformed HTTP makes no library fail",
        "servers/http_layer.py",
        "self.transport.write(_BAD_REQUEST)",
        "super().send_400_response(msg)",
        LOG_LIMIT + "malformed_requests_are_only_counted",
    ),
    Protection(
        "malformed HTTP gets one answer",
        "servers/http_layer.py",
        "if self.conn.our_state in (h11.IDLE, h11.SEND_RESPONSE):",
        "if True:",
        LOG_LIMIT + "a_request_that_has_its_answer_gets_no_second_one",
    ),
    Protection(
        "the log's limit outlasts a library's errors",
        "servers/http_layer.py",
        "        return False\n",
        "        return True\n",
        LOG_LIMIT + "a_request_that_makes_the_http_layer_fail_is_only_counted",
    ),
    Protection(
        "the log's limit is one line in ten seconds",
        "servers/connections.py",
        " and now - self._last_logged >= _LOG_SECONDS",
        "",
        LOG_LIMIT + "refusals_are_logged_once_in_ten_seconds",
    ),
]
