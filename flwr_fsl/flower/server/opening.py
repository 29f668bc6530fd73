"""Opens a run: checks the model, takes the folder, waits for nodes and finds its last commit."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from functools import partial

from flwr.app import ArrayRecord, MessageType
from flwr.serverapp import Grid
from msgspec.structs import replace

from flwr_fsl.errors import InputError
from flwr_fsl.flower.calls import HandlerSettings, RunSettings
from flwr_fsl.flower.hooks import ServerHooks
from flwr_fsl.flower.records import view_record
from flwr_fsl.flower.server import lineage, logs
from flwr_fsl.flower.server.databases import DATABASES
from flwr_fsl.flower.server.directory import GreetingRules
from flwr_fsl.flower.server.dp_run import DPRun
from flwr_fsl.flower.server.instructions import Instructions
from flwr_fsl.flower.server.network import FlowerNetwork
from flwr_fsl.flower.server.options import Options
from flwr_fsl.flower.server.overrides import Overrides
from flwr_fsl.flower.server.resume import open_journal, recover, stored_layout
from flwr_fsl.flower.server.run import Run
from flwr_fsl.progress import Progress
from flwr_fsl.storage.files import exclusive
from flwr_fsl.submodels.describe import describe


@contextmanager
def open_run(
    options: Options,
    hooks: ServerHooks,
    grid: Grid,
    initial: ArrayRecord,
    num_rounds: int,
    timeout: float,
    overrides: Overrides,
) -> Iterator[Run]:
    folder, parameters = options.folder, options.parameters
    layout = describe(
        view_record(initial),
        options.structure,
        options.tables,
        options.private,
        options.fraction_bits,
    )
    kind = DPRun if parameters.privacy else Run
    kind.check(options, layout)
    logs.arrays(layout)
    only_evaluates = options.fraction_evaluate and not options.fraction_train
    first = MessageType.EVALUATE if only_evaluates else MessageType.TRAIN
    other_type = partial(overrides.message_type, first, grid)
    rules = GreetingRules(not options.needs_all_nodes, hooks.admits, first, other_type)
    with exclusive(folder.path) if folder else nullcontext():
        journal = open_journal(folder, options.resume, parameters, layout)
        instructions = Instructions(
            RunSettings(
                parameters,
                options.sealed,
                str(folder.path) if folder else None,
                database_nodes=options.databases == "nodes",
            ),
            HandlerSettings(
                layout,
                *options.keys,
                in_pieces=options.evaluate_piece_rows is not None,
                follows=lineage.runs_behind(initial) if layout.private else (),
            ),
            overrides.plain(MessageType.TRAIN),
            overrides.plain(MessageType.EVALUATE),
            ArrayRecord({name: initial[name] for name in layout.private}),
            trained={client: e.commit.round for e in journal.entries for client in e.clients},
            resumed=max(0, len(journal.entries) - 1),
        )
        with (
            closing(DATABASES[options.databases](options, hooks)) as databases,
            Progress() as progress,
        ):
            databases.wait(options.connect_timeout, progress)
            network = FlowerNetwork(grid, timeout, instructions, databases, progress, rules)
            fewest = max(
                options.min_available_nodes, options.min_train_nodes, parameters.min_clients
            )
            network.directory.wait(fewest, parameters, options.connect_timeout)
            if options.resume and not journal.entries:
                recover(journal, network, layout)
            if (done := len(journal.entries) - 1) > num_rounds:
                raise InputError(
                    f"The run has already done {done} rounds. Ask for at least as many."
                )
            logs.resumed(done, folder, options.sealed)
            stored = stored_layout(journal.heading.setup.model, layout)
            instructions.handler_settings = replace(instructions.handler_settings, layout=stored)
            yield kind(options, hooks, journal, network, initial, num_rounds)
