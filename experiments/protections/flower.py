"""The protections in `flower`."""

from experiments.protections.protection import Protection

SEALING = "tests/flower/test_nodes.py::test_"
PRIVATE_RUN = "tests/flower/test_privacy.py::test_"

PROTECTIONS = [
    Protection(
        "nodes hold the coordinator to the pinned parameters",
        "flower/node/identity.py",
        "federation.check(run_settings.parameters)",
        "pass",
        SEALING + "a_coordinator_cannot_weaken_a_parameter",
    ),
    Protection(
        "the rows are the model's",
        "flower/node/worker.py",
        "layout.segments != call.request.setup.segments",
        "layout is None",
        PRIVATE_RUN + "a_client_refuses_a_twisted_request_before_it_calls_the_app",
    ),
    Protection(
        "an evaluation calls no train handler",
        "flower/node/worker.py",
        "if evaluates and not",
        "if False and not",
        PRIVATE_RUN + "a_client_refuses_a_twisted_request_before_it_calls_the_app",
    ),
    Protection(
        "a budget outlasts the run",
        "flower/node/identity.py",
        "if not self.channel:",
        "if True:",
        PRIVATE_RUN + "the_federation_file_pins_privacy_and_a_new_run_gets_no_new_budget",
    ),
]
