"""`flwr-fsl plan`: what a run would take, without training."""

from argparse import Namespace
from fractions import Fraction

from flwr_fsl.cli.overrides import settings_from
from flwr_fsl.experiment.config.data import load_dataset
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results import display
from flwr_fsl.experiment.results.prediction import Costs, predict, setup_of
from flwr_fsl.protocol.batch import leak
from flwr_fsl.submodels import max_rows

_DROWNED = 0.5


def plan(arguments: Namespace) -> None:
    if not (settings := settings_from(arguments)):
        return
    p, dataset, costs = settings.parameters, load_dataset(settings), predict(settings)
    leaked = leak(setup_of(settings, dataset.items))
    facts = [
        [
            "Data",
            "{users:,} users, {items:,} items, {interactions:,} interactions".format(
                **dataset.in_use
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
    lines += [display.comparison(ratio, costs.union_fraction), "", *_transfers(settings, costs)]
    lines += ["", *_privacy(settings, costs, dataset.items)]
    print("\n".join(lines))


def _privacy(settings: Settings, costs: Costs, items: int) -> list[str]:
    lone = f"One client alone touches {costs.lone_fraction:.0%} of the rows that a round trains."
    if not (privacy := costs.privacy):
        return [
            f"{lone} Whoever reads the model sees that client's change to each of them, and can "
            "group them into its history. Set privacy.epsilon to prevent that."
        ]
    given, vote = settings.privacy, "none, since the table is small"
    if privacy.threshold is not None:
        vote = f"{privacy.threshold:.2f} votes, under noise of {privacy.selection_noise:.2f}"
    facts = [
        [
            "Privacy",
            f"ε={given.epsilon:g} for each client; the bound fails with a chance of "
            f"privacy.delta={given.delta:g}",
        ],
        [
            "Noise",
            f"each dealer adds {privacy.multiplier:.2f} times the clip; that is "
            f"{privacy.noise:.3g} on each weight in each round",
        ],
        ["Threshold", vote],
        ["Selected", f"about {len(privacy.rows):,} of {items:,} rows"],
        [
            "Signal",
            f"{privacy.learnable:.0%} of the clients' items are selected and can rise "
            "above the noise",
        ],
    ]
    lines = [*display.table(facts, left=2), f"{lone} The noise hides that client's change."]
    if privacy.learnable < _DROWNED:
        lines.append(
            "Warning: the noise will drown most of the signal. Use more clients, a larger "
            "privacy.epsilon or a smaller model.dim. experiment=private is a setting that learns."
        )
    return lines


def _transfers(settings: Settings, costs: Costs) -> list[str]:
    sizes = {name: display.size(size) for name, size in costs.by_transfer.items()}
    if "own_rows" not in sizes:
        reason = max_rows.check("own_rows", costs.max_rows, settings.parameters)[0]
        return [f"Only protocol.transfer=union is possible: {reason.rpartition(';')[0] or reason}."]
    keys = {
        "union": "protocol.transfer=union",
        "own_rows": f"protocol.transfer=own_rows train.max_rows={costs.max_rows}",
    }
    cheaper = min(costs.by_transfer, key=costs.by_transfer.__getitem__)
    rows = [[keys[name], size, "cheaper" * (name == cheaper)] for name, size in sizes.items()]
    return display.table([["Transfer", "per client and round", ""], *rows])
