"""Opens a run: checks the model, takes the folder, waits for nodes and finds its last commit."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

from flwr.app import ArrayRecord, MessageType
from flwr.serverapp import Grid
from msgspec.structs import replace

from flwr_fsl.errors import InputError
from flwr_fsl.flower import internals
from flwr_fsl.flower.calls import HandlerSettings, RunSettings
from flwr_fsl.flower.hooks import ServerHooks
from flwr_fsl.flower.records import view_record
from flwr_fsl.flower.server import frozen_arrays, growth, lineage, logs
from flwr_fsl.flower.server.databases import DATABASES
from flwr_fsl.flower.server.dp_run import DPRun
from flwr_fsl.flower.server.greeter import GreetingRules
from flwr_fsl.flower.server.instructions import Instructions
from flwr_fsl.flower.server.network import FlowerNetwork
from flwr_fsl.flower.server.options import Options
from flwr_fsl.flower.server.overrides import Overrides
from flwr_fsl.flower.server.resume import open_journal, recover, stored_layout
from flwr_fsl.flower.server.run import Run
from flwr_fsl.progress import Progress
from flwr_fsl.storage.files import exclusive
from flwr_fsl.storage.journal import RoundJournal
from flwr_fsl.submodels import needless_traffic
from flwr_fsl.submodels.describe import frozen_names, possible_layouts
from flwr_fsl.submodels.layout import Layout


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
    """Give a `Run` that is ready to begin. Its folder is locked until the block ends."""
    arrays = view_record(initial)
    layouts = possible_layouts(
        arrays,
        options.structure,
        options.tables,
        options.private,
        options.fraction_bits,
        with_privacy=options.parameters.privacy is not None,
    )
    layout = layouts[0]
    run_class = DPRun if options.parameters.privacy else Run
    run_class.check(options, layout)
    logs.arrays(layout)
    needless_traffic.report(options.structure, arrays, layout)

    with ExitStack() as stack:
        if options.folder:
            stack.enter_context(exclusive(options.folder.path))
        journal = open_journal(
            options.folder, options.resume, options.parameters, layouts, options.grow
        )
        instructions = _first_instructions(options, grid, layout, initial, journal, overrides)

        databases = DATABASES[options.databases](options, hooks)
        stack.enter_context(closing(databases))
        progress = stack.enter_context(Progress())
        databases.wait(options.connect_timeout, progress)

        rules = _greeting_rules(options, hooks, grid, overrides)
        network = FlowerNetwork(grid, timeout, instructions, databases, progress, rules)
        network.directory.wait(options.clients_needed, options.parameters, options.connect_timeout)

        if options.resume and not journal.entries:
            recover(journal, network, layouts, options.grow)
        committed = len(journal.entries) - 1
        if committed > num_rounds:
            raise InputError(
                f"The run has already done {committed} rounds. Ask for at least as many."
            )
        logs.resumed(committed, options.folder, options.sealed)

        initial = _with_frozen_arrays_of_run(options, journal, layout, initial)
        instructions.private = _private_arrays(layout, initial)

        # A run goes on in the layout that it began with, which may be an earlier release's.
        stored = stored_layout(journal.heading.setup, layouts)
        instructions.handler_settings = replace(instructions.handler_settings, layout=stored)
        growth.note_private_arrays(journal, instructions, options.grow)
        yield run_class(options, hooks, journal, network, initial, num_rounds)


def _with_frozen_arrays_of_run(
    options: Options, journal: RoundJournal, layout: Layout, initial: ArrayRecord
) -> ArrayRecord:
    """A new run stores its frozen private arrays, and a resume takes those."""
    if options.folder is None:
        return initial
    shapes = {name: tuple(array.shape) for name, array in initial.items()}
    frozen = frozen_names(options.structure, shapes)
    names = [name for name in layout.private if name in frozen]
    if journal.entries:
        return frozen_arrays.restore(options.folder.frozen_arrays, initial, names)
    frozen_arrays.store(options.folder.frozen_arrays, initial, names)
    return initial


def _private_arrays(layout: Layout, initial: ArrayRecord) -> ArrayRecord:
    return ArrayRecord({name: initial[name] for name in layout.private})


def _greeting_rules(
    options: Options, hooks: ServerHooks, grid: Grid, overrides: Overrides
) -> GreetingRules:
    # An app that only evaluates may have no train handler.
    only_evaluates = options.fraction_evaluate > 0 and options.fraction_train == 0
    message_type = MessageType.EVALUATE if only_evaluates else MessageType.TRAIN
    return GreetingRules(
        lazy=not options.needs_all_nodes,
        foresees=options.fraction_train < 1,
        admits=hooks.admits,
        message_type=message_type,
        other_type=partial(overrides.message_type, message_type, grid),
        no_table_advice=needless_traffic.no_table_advice(options.structure),
    )


def _first_instructions(
    options: Options,
    grid: Grid,
    layout: Layout,
    initial: ArrayRecord,
    journal: RoundJournal,
    overrides: Overrides,
) -> Instructions:
    # A client without the run's bundle can learn its values in no other way.
    run_config = internals.get_fused_config(grid.run) if options.federation else {}
    run_settings = RunSettings(
        parameters=options.parameters,
        sealed=options.sealed,
        directory=str(options.folder.path) if options.folder else None,
        database_nodes=options.databases == "nodes",
        run_config=tuple(run_config.items()),
    )
    handler_settings = HandlerSettings(
        layout=layout,
        arrays_key=options.keys.arrays,
        config_key=options.keys.config,
        weight_key=options.keys.weight,
        in_pieces=options.evaluate_piece_rows is not None,
        follows=lineage.runs_behind(initial) if layout.private else (),
    )

    last_trained = {}
    for entry in journal.entries:
        for client in entry.clients:
            last_trained[client] = entry.commit.round

    return Instructions(
        run_settings=run_settings,
        handler_settings=handler_settings,
        train=overrides.plain(MessageType.TRAIN),
        evaluate=overrides.plain(MessageType.EVALUATE),
        private=_private_arrays(layout, initial),
        trained=last_trained,
        resumed=max(0, len(journal.entries) - 1),
    )
