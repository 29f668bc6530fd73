"""Finds out which node has which partition of the data."""

import time

from flwr.app import Message, MessageType, RecordDict
from flwr.serverapp import Grid

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.flower.grids import WrappedGrid

_SECONDS_FOR_NEXT_NODE = {False: 5.0, True: 120.0}  # by whether the nodes are deployed


def roll_call(grid: Grid, settings: Settings) -> tuple[list[int], list[int]]:
    """The client nodes in order of partition, and the database nodes. Any others stay idle."""
    patience = _SECONDS_FOR_NEXT_NODE[bool(settings.deployment.superlink)]
    nodes, deadline = list[int](), time.monotonic() + patience
    while len(found := list(grid.get_node_ids())) < settings.nodes or len(found) != len(nodes):
        if len(found) != len(nodes):
            nodes, deadline = found, time.monotonic() + patience
        elif time.monotonic() > deadline:
            raise InputError(
                f"Too few nodes: the run needs {settings.nodes}, and has {len(found)}. Add "
                f"--federation-config 'num-supernodes={settings.nodes} "
                "client-resources-num-cpus=1' to flwr run, or lower clients."
            )
        time.sleep(0.05)

    queries = [Message(RecordDict(), node, MessageType.QUERY) for node in nodes]
    replies = WrappedGrid(grid).send_and_receive(queries, timeout=max(settings.timeout, 300))
    places = {
        reply.content["place"]["partition-id"]: reply.metadata.src_node_id
        for reply in replies
        if reply.has_content()
    }
    wanted = [
        *range(settings.clients),
        *range(len(nodes) - settings.nodes + settings.clients, len(nodes)),
    ]
    if missing := [place for place in wanted if place not in places]:
        errors = "".join([f" ({reply.error.reason})" for reply in replies if reply.has_error()][:1])
        raise InputError(
            f"No node answered with partition-id {missing[0]}{errors}. Give the nodes "
            f"partition-id 0 to {settings.nodes - 1} in their node config."
        )
    chosen = [places[place] for place in wanted]
    return chosen[: settings.clients], chosen[settings.clients :]
