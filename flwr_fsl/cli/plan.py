"""`flwr-fsl plan`: what a run would take, without training."""

from argparse import Namespace
from fractions import Fraction

from flwr_fsl.cli.overrides import settings_from
from flwr_fsl.experiment.config.data import load_dataset
from flwr_fsl.experiment.results import display
from flwr_fsl.experiment.results.prediction import predict, setup_of
from flwr_fsl.protocol.batch import leak


def plan(arguments: Namespace) -> None:
    if not (settings := settings_from(arguments)):
        return
    p, dataset, costs = settings.parameters, load_dataset(settings), predict(settings)
    leaked = leak(setup_of(settings, dataset.items))
    facts = [
        [
            "Data",
            "{users:,} users, {items:,} items, {interactions:,} interactions".format(
                **dataset.read
            ),
        ],
        [
            "Databases",
            f"N={p.N}; a round needs {p.quorum}, and a read or repair {p.readers} (D={p.D})",
        ],
        [
            "Faults",
            f"{p.N - p.quorum} may be down, {p.N - p.readers} may be destroyed at once, "
            f"and A={p.A} may lie",
        ],
        [
            "Clients",
            f"private against J={p.J} colluding databases; "
            f"a sum needs {p.min_clients} of {settings.per_round}",
        ],
        [
            "Leak",
            f"E={p.E} databases learn {leaked} ({float(leaked):.1%}) of the model; "
            f"delta={p.delta} allows {float(Fraction(p.delta)):.1%}",
        ],
        ["Union", f"{costs.union_fraction:.1%} of the rows"],
    ]
    sizes = [
        ["", "FSL", "FedAvg"],
        [
            "Storage on one server",
            display.size(costs.store_bytes),
            display.size(costs.fedavg_model_bytes),
        ],
        [
            "Storage on all",
            display.size(p.N * costs.store_bytes),
            display.size(costs.fedavg_model_bytes),
        ],
        [
            "Traffic per client and round",
            display.size(costs.bytes_per_client),
            display.size(costs.fedavg_bytes_per_client),
        ],
    ]
    ratio = costs.bytes_per_client / costs.fedavg_bytes_per_client
    notes = dataset.notes if settings.data.name == "file" else ()
    lines = [*notes, *display.table(facts, left=2), "", *display.table(sizes)]
    print("\n".join([*lines, display.comparison(ratio, costs.union_fraction)]))
