"""The protections in `experiment`."""

from experiments.protections.protection import Protection

PROTECTIONS = [
    Protection(
        "only a simulated node answers a pack",
        "experiment/packing/node.py",
        "context.node_config.keys() != SIMULATED_NODE_CONFIG",
        "False",
        "tests/experiment/test_supernodes.py::test_a_node_with_files_of_its_own_answers_no_pack",
    ),
    Protection(
        "a node with a federation file answers no baseline",
        "experiment/client_app.py",
        " or FEDERATION in context.node_config",
        "",
        "tests/experiment/test_unmasked.py::"
        "test_a_node_with_a_federation_file_does_not_name_its_rows",
    ),
]
