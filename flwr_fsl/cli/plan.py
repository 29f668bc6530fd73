"""`flwr-fsl plan`: what a run would take, without training."""

import os
from argparse import Namespace
from fractions import Fraction

from flwr_fsl.cli.overrides import is_sweep, settings_from, sweep_from
from flwr_fsl.experiment.config.data import load_dataset
from flwr_fsl.experiment.config.settings import Settings
from flwr_fsl.experiment.results import display
from flwr_fsl.experiment.results.prediction import Costs, predict, setup_of
from flwr_fsl.protocol.batch import leak
from flwr_fsl.recsys.dataset import Dataset
from flwr_fsl.submodels import max_rows

# The plan warns if less than this fraction of the clients' items can rise above the noise.
_LEAST_LEARNABLE = 0.5
# The history model needs less, since the votes give it its biases. It learns Gowalla with 0.3.
_LEAST_LEARNABLE_FOR_HISTORY = 0.25
# From so many clients on, a simulation with a SuperNode for each is much slower than it need be.
_MANY_CLIENTS = 100
_SUPERNODES_PER_CORE = 2


def plan(arguments: Namespace) -> None:
    if is_sweep(arguments):
        if sweep := sweep_from(arguments):
            _, jobs = sweep
            for number, (label, job_settings) in enumerate(jobs):
                print(f"\nJob {number}: {label}")
                _print_plan(job_settings)
    elif settings := settings_from(arguments):
        _print_plan(settings)


def _print_plan(settings: Settings) -> None:
    dataset = load_dataset(settings)
    if settings.clients_have_own_data:
        print("\n".join([*dataset.notes, _nothing_to_predict_from(dataset)]))
        return
    costs = predict(settings)
    if settings.data.name in ("file", "gowalla"):
        for note in dataset.notes:
            print(note)
    sections = [
        _overview(settings, costs, dataset),
        _sizes(settings, costs),
        _transfers(settings, costs),
        _privacy(settings, costs, dataset.items),
    ]
    if _would_gain_from_supernodes(settings):
        sections.append([_supernodes_advice(settings)])
    print("\n\n".join("\n".join(lines) for lines in sections))


def _nothing_to_predict_from(catalogue: Dataset) -> str:
    return (
        "The traffic depends on the clients' own files, which are not here. For an estimate, plan "
        f"with data=synthetic data.items={catalogue.items} data.rows_per_client=<rows in a round>."
    )


def _overview(settings: Settings, costs: Costs, dataset: Dataset) -> list[str]:
    """The data, and what the protocol's parameters protect against."""
    parameters = settings.parameters
    leaked = leak(setup_of(settings, dataset.items))
    allowed = Fraction(parameters.delta)
    may_be_down = parameters.N - parameters.quorum
    may_be_destroyed = parameters.N - parameters.readers
    data = "{users:,} users, {items:,} items, {interactions:,} interactions"
    facts = {
        "Data": data.format(**dataset.in_use),
        "Databases": (
            f"N={parameters.N}; a round needs {parameters.quorum}, and a read or repair "
            f"{parameters.readers} (D={parameters.D})"
        ),
        "Faults": (
            f"{may_be_down} may be down, {may_be_destroyed} may be destroyed at once, "
            f"and A={parameters.A} may lie"
        ),
        "Clients": (
            f"private against J={parameters.J} colluding databases; "
            f"a sum needs {parameters.min_clients} of {settings.per_round}"
        ),
        "Leak": (
            f"E={parameters.E} databases learn {leaked} ({float(leaked):.1%}) of the model; "
            f"delta={parameters.delta} allows {float(allowed):.1%}"
        ),
        "Union": f"{costs.union_fraction:.1%} of the rows",
    }
    return _labelled(facts)


def _sizes(settings: Settings, costs: Costs) -> list[str]:
    """Storage and traffic, beside FedAvg's."""
    one_store = display.size(costs.store_bytes)
    all_stores = display.size(settings.parameters.N * costs.store_bytes)
    fedavg_model = display.size(costs.fedavg_model_bytes)
    traffic = display.size(costs.bytes_per_client)
    fedavg_traffic = display.size(costs.fedavg_bytes_per_client)
    rows = [
        ["", "FSL", "FedAvg"],
        ["Storage on one server", one_store, fedavg_model],
        ["Storage on all", all_stores, fedavg_model],
        ["Traffic per client and round", traffic, fedavg_traffic],
    ]
    ratio = costs.bytes_per_client / costs.fedavg_bytes_per_client
    return [*display.table(rows), display.comparison(ratio, costs.union_fraction)]


def _transfers(settings: Settings, costs: Costs) -> list[str]:
    """The traffic of each transfer, or else why there is no choice."""
    if "own_rows" not in costs.by_transfer:
        problem = max_rows.check("own_rows", costs.max_rows, settings.parameters)[0]
        # A problem may end in a remedy, after a semicolon, which is of no use here.
        reason = problem.rsplit(";", maxsplit=1)[0]
        return [f"Only protocol.transfer=union is possible: {reason}."]
    overrides = {
        "union": "protocol.transfer=union",
        "own_rows": f"protocol.transfer=own_rows train.max_rows={costs.max_rows}",
    }
    cheaper = min(costs.by_transfer, key=lambda name: costs.by_transfer[name])
    rows = [["Transfer", "per client and round", ""]]
    for name, size in costs.by_transfer.items():
        remark = "cheaper" if name == cheaper else ""
        rows.append([overrides[name], display.size(size), remark])
    return display.table(rows)


def _privacy(settings: Settings, costs: Costs, items: int) -> list[str]:
    """What differential privacy would do to the run, or what the run risks without it."""
    lone_rows = (
        f"One client alone touches {costs.lone_fraction:.0%} of the rows that a round trains."
    )
    predicted = costs.privacy
    if predicted is None:
        return [
            f"{lone_rows} Whoever reads the model sees that client's change to each of them, and "
            "can group them into its history. Set privacy.epsilon to prevent that."
        ]
    if predicted.threshold is None:
        threshold = "none, since the table is small"
    else:
        threshold = (
            f"{predicted.threshold:.2f} votes, under noise of {predicted.selection_noise:.2f}"
        )
    facts = {
        "Privacy": (
            f"ε={settings.privacy.epsilon:g} for each client; the bound fails with a chance of "
            f"privacy.delta={settings.privacy.delta:g}"
        ),
        "Noise": (
            f"each dealer adds {predicted.multiplier:.2f} times the clip; that is "
            f"{predicted.noise:.3g} on each weight in each round"
        ),
        "Threshold": threshold,
        "Selected": f"about {len(predicted.rows):,} of {items:,} rows",
        "Signal": (
            f"{predicted.learnable:.0%} of the clients' items are selected and can rise "
            "above the noise"
        ),
    }
    lines = _labelled(facts)
    lines.append(f"{lone_rows} The noise hides that client's change.")
    least = _LEAST_LEARNABLE_FOR_HISTORY if settings.model.name == "history" else _LEAST_LEARNABLE
    if predicted.learnable < least:
        lines.append(_drowning_warning(settings))
    return lines


def _drowning_warning(settings: Settings) -> str:
    more = "clients" if settings.per_round == settings.clients else "clients_per_round"
    return (
        f"Warning: the noise will drown most of the signal. Use more {more}, a larger "
        "privacy.epsilon or a smaller model.dim. For a setting that learns, see "
        "`flwr-fsl plan experiment=private` with no other key."
    )


def _would_gain_from_supernodes(settings: Settings) -> bool:
    is_deployed = settings.deployment.superlink or settings.deployment.federation
    if settings.runtime == "local" or is_deployed:
        return False
    return settings.supernodes is None and settings.clients >= _MANY_CLIENTS


def _supernodes_advice(settings: Settings) -> str:
    cores = os.cpu_count() or 1
    return (
        f"Flower's simulation is slow with a SuperNode for each of {settings.clients:,} clients. "
        f"Add supernodes={_SUPERNODES_PER_CORE * cores}, which gives the same model sooner."
    )


def _labelled(facts: dict[str, str]) -> list[str]:
    rows = [[label, text] for label, text in facts.items()]
    return display.table(rows, left=2)
