"""The subcommands that take Hydra overrides: run, plan and audit."""

import logging
from argparse import Namespace
from fractions import Fraction

import msgspec

from flwr_fsl.app import configuration, display
from flwr_fsl.app.settings import Settings
from flwr_fsl.errors import RunStoppedError


def settings_from(arguments: Namespace) -> Settings | None:
    """None if the user only asked to see them."""
    settings = configuration.load(arguments.overrides, arguments.config_dir)
    if arguments.show:
        print(msgspec.yaml.encode(settings).decode(), end="")
        return None
    return settings


def run(arguments: Namespace) -> None:
    from flwr_fsl.app import launcher

    if not arguments.multirun:
        if settings := settings_from(arguments):
            launcher.launch(settings)
        return
    root, jobs = configuration.load_sweep(arguments.overrides, arguments.config_dir)
    if arguments.show:
        print("\n".join(label for label, _ in jobs))
    else:
        launcher.sweep(root, jobs)


def plan(arguments: Namespace) -> None:
    from flwr_fsl.app.costs import predict, setup_of
    from flwr_fsl.app.data import load_dataset
    from flwr_fsl.protocol.batch import leak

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


def audit(arguments: Namespace) -> None:
    from flwr_fsl.audit import report

    if not (settings := settings_from(arguments)):
        return
    logging.getLogger("flwr.fsl").setLevel(logging.ERROR)  # Its faults are scripted.
    print(report.describe(settings.parameters), flush=True)
    findings = report.findings(settings.parameters)
    rows = [
        [f.who, f.what, str(f.learned), f.bound, "ok" if f.holds else "FAILED"] for f in findings
    ]
    print("\n".join(display.table([["who", "learns", "symbols", "expected", ""], *rows], left=2)))
    if not all(finding.holds for finding in findings):
        raise RunStoppedError("The audit failed. Do not rely on these parameters, and report this.")
