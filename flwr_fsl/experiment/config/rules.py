"""The rules across the configuration's keys. Each broken one is told with its remedy."""

from collections.abc import Iterator
from fractions import Fraction

from msgspec.structs import replace

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config.settings import Data, Settings, Train
from flwr_fsl.protocol.parameters import MAX_CLIENTS, Parameters
from flwr_fsl.recsys.history.examples import FEWEST_ROWS
from flwr_fsl.submodels import max_rows
from flwr_fsl.submodels.names import matching, unknown

_FEWEST_SECAGG_CLIENTS = 3
_FEWEST_SYNTHETIC_ROWS = 2  # an item to train on, and its negative


def resolved(settings: Settings) -> Settings:
    """The settings with the protocol's parameters filled in. Reports all broken rules at once."""
    parameters = settings.parameters
    problems = [
        *_fraction_bits_problems(settings),
        *_sample_problems(settings, parameters),
        *_strategy_problems(settings),
        *_data_problems(settings.data),
        *_own_data_problems(settings),
        *_model_problems(settings),
        *_fault_problems(settings, parameters),
        *_deployment_problems(settings),
        *_transfer_problems(settings, parameters),
    ]
    if problems:
        raise InputError(" ".join(problems))
    protocol = replace(
        settings.protocol,
        J=parameters.J,
        D=parameters.D,
        N=parameters.N,
        delta=_as_decimal_if_exact(parameters.delta),
    )
    return replace(settings, protocol=protocol, train=_with_decay_rounds(settings))


def _with_decay_rounds(settings: Settings) -> Train:
    """The length of a decay is stored, so that a resume with more rounds cannot change its past."""
    rates_fall = settings.train.lr_decay or settings.fedavg.lr_decay
    if rates_fall and settings.train.lr_decay_rounds is None:
        return replace(settings.train, lr_decay_rounds=settings.rounds)
    return settings.train


def _as_decimal_if_exact(fraction: str) -> float | str:
    """For example, "1/4" becomes 0.25, and "1/3" stays as it is."""
    decimal = float(Fraction(fraction))
    if Fraction(str(decimal)) == Fraction(fraction):
        return decimal
    return fraction


def _fraction_bits_problems(settings: Settings) -> Iterator[str]:
    bits = settings.protocol.fraction_bits
    if not isinstance(bits, dict):
        return
    # Only the arrays' names matter here, so any number of items will do.
    arrays = settings.architecture.shapes(items=1)
    for name in bits:
        if not matching(name, arrays):
            yield f"In fraction_bits, {unknown(name, arrays)}."


def _sample_problems(settings: Settings, parameters: Parameters) -> Iterator[str]:
    per_round = settings.per_round
    fewest = 0
    needed_by = "protocol.min_clients"
    if "fsl" in settings.strategies:
        fewest = parameters.min_clients
    if "secaggplus" in settings.strategies and fewest <= _FEWEST_SECAGG_CLIENTS:
        fewest = _FEWEST_SECAGG_CLIENTS
        needed_by = "for SecAgg+"

    if per_round > settings.clients:
        remedy = f"clients_per_round={settings.clients}"
        if settings.clients < fewest:
            remedy = f"clients={per_round}"
        yield f"clients_per_round ≤ clients must hold; use {remedy}."

    if per_round < fewest:
        key = "clients_per_round" if settings.clients_per_round else "clients"
        remedy = f"{key}={fewest}"
        if settings.clients_per_round and settings.clients < fewest:
            remedy += f" clients={fewest}"
        yield (
            f"A secure sum needs at least {fewest} clients ({needed_by}), but "
            f"{key}={per_round}; use {remedy}."
        )

    if per_round > MAX_CLIENTS:
        yield f"A round takes at most {MAX_CLIENTS} clients; set clients_per_round."


def _strategy_problems(settings: Settings) -> Iterator[str]:
    if len(set(settings.strategies)) < len(settings.strategies):
        yield "strategies names one twice; name each once."


def _data_problems(data: Data) -> Iterator[str]:
    if data.name == "file" and not data.path:
        yield "data=file needs a file; add data.path=<file>."
    if data.name == "synthetic":
        nearest = max(_FEWEST_SYNTHETIC_ROWS, min(data.rows_per_client, data.items))
        if not _FEWEST_SYNTHETIC_ROWS <= data.rows_per_client <= data.items:
            yield (
                f"{_FEWEST_SYNTHETIC_ROWS} ≤ data.rows_per_client ≤ data.items must hold; use "
                f"data.rows_per_client={nearest} and at least as many items."
            )


def _own_data_problems(settings: Settings) -> Iterator[str]:
    if not settings.clients_have_own_data:
        return
    data = settings.data
    if not data.path:
        yield "data=catalogue needs a list of item ids; add data.path=<file>."
    if settings.strategies != ("fsl",):
        yield "Clients with data of their own take part in no baseline; use strategies=[fsl]."
    if data.min_rating is not None:
        yield "With data=catalogue, each client sets data.min_rating in its own node config."
    if data.max_users is not None or data.test_path:
        yield "A catalogue has no users; leave out data.max_users and data.test_path."


def _model_problems(settings: Settings) -> Iterator[str]:
    most_rows = settings.train.max_rows
    if settings.model.name == "history" and most_rows is not None and most_rows < FEWEST_ROWS:
        yield (
            "model=history needs room for two of a user's items, and as many negatives; use "
            f"train.max_rows={FEWEST_ROWS} or more."
        )


def _fault_problems(settings: Settings, parameters: Parameters) -> Iterator[str]:
    faults = settings.faults
    if faults.liars > parameters.A:
        remedy = f"protocol.A={faults.liars}"
        if settings.protocol.N is not None:
            remedy += " protocol.N=null"  # More liars need more databases.
        yield f"faults.liars ≤ protocol.A must hold, as more liars can go unnoticed; use {remedy}."
    if faults.destroy_database_at and faults.destroy_database_at > settings.rounds:
        yield f"faults.destroy_database_at is after the last round; use at most {settings.rounds}."


def _deployment_problems(settings: Settings) -> Iterator[str]:
    deployment = settings.deployment
    embedded = settings.databases == "embedded"
    if deployment.superlink and settings.runtime == "local":
        yield "deployment.superlink needs runtime=flower."
    if settings.supernodes and (deployment.superlink or deployment.federation):
        yield (
            "supernodes is for simulations, as the ServerApp then keeps the clients' states; "
            "with deployment.superlink or deployment.federation, use supernodes=null."
        )
    if deployment.superlink and not embedded and not deployment.federation:
        yield f"Deployed database {settings.databases} need deployment.federation=<file>."

    if deployment.federation and (lacking := _lacking_for_a_federation(settings)):
        yield (
            "Nodes with a federation file answer only FSL, through Flower and with databases "
            f"outside the ServerApp; use {', and '.join(lacking)}."
        )

    has_deployed_servers = settings.databases == "servers" and bool(deployment.federation)
    if has_deployed_servers and not deployment.coordinator_key:
        yield "A federation's database servers need deployment.coordinator_key=<file>."
    if not has_deployed_servers and (deployment.coordinator_key or deployment.root_certificates):
        yield (
            "deployment.coordinator_key and deployment.root_certificates need "
            "databases=servers and deployment.federation=<file>."
        )

    if has_deployed_servers and settings.faults.liars:
        yield "faults.liars cannot reach a deployed server, which runs only its own code."
    if deployment.federation and settings.faults.destroy_database_at:
        yield "faults.destroy_database_at cannot reach a deployed store; delete that by hand."


def _lacking_for_a_federation(settings: Settings) -> list[str]:
    lacking = []
    if settings.databases == "embedded":
        lacking.append("databases=servers or databases=nodes")
    if settings.strategies != ("fsl",):
        lacking.append("strategies=[fsl]")
    if settings.runtime != "flower":
        lacking.append("runtime=flower")
    return lacking


def _transfer_problems(settings: Settings, parameters: Parameters) -> Iterator[str]:
    """The library's own checks, with the names of its arguments turned into keys."""
    for problem in max_rows.check(settings.protocol.transfer, settings.train.max_rows, parameters):
        with_keys = problem.replace("max_rows", "train.max_rows")
        yield f"protocol.{with_keys}."
