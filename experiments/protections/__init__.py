"""Each protection: its code, that code without it, and the test that must then fail."""

from experiments.protections import (
    client,
    coding,
    coordinator,
    early_queries,
    experiment,
    false_orders,
    federation,
    flower,
    growth,
    matrix_write,
    own_data,
    policy,
    privacy,
    protocol,
    roles,
    servers,
    several_tables,
    storage,
    submodels,
    transfers,
)
from experiments.protections.protection import Protection

__all__ = ["PROTECTIONS", "Protection"]

PROTECTIONS = [
    *client.PROTECTIONS,
    *coding.PROTECTIONS,
    *coordinator.PROTECTIONS,
    *early_queries.PROTECTIONS,
    *experiment.PROTECTIONS,
    *false_orders.PROTECTIONS,
    *federation.PROTECTIONS,
    *flower.PROTECTIONS,
    *growth.PROTECTIONS,
    *matrix_write.PROTECTIONS,
    *own_data.PROTECTIONS,
    *policy.PROTECTIONS,
    *privacy.PROTECTIONS,
    *protocol.PROTECTIONS,
    *roles.PROTECTIONS,
    *servers.PROTECTIONS,
    *several_tables.PROTECTIONS,
    *storage.PROTECTIONS,
    *submodels.PROTECTIONS,
    *transfers.PROTECTIONS,
]
