"""Turns Hydra overrides that list values into the jobs of a sweep."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import msgspec
from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Glob, Override
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import DictConfig

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config import override_text
from flwr_fsl.experiment.config.configuration import composing, load, search_path
from flwr_fsl.experiment.config.key_errors import KeyOfOtherOptionError
from flwr_fsl.experiment.config.settings import Settings


def is_asked_for(overrides: Sequence[str], config_dirs: Sequence[str] = ()) -> bool:
    """Whether `hydra.mode` asks for a sweep. If it does not, lists of values are refused."""
    with composing():
        given = [override_text.parse(override, in_sweep=False) for override in overrides]
        if _hydras_settings(given, config_dirs).mode == RunMode.MULTIRUN:
            return True
    for override in given:
        if override.is_sweep_override():
            raise override_text.several_values(override, remedy="Add -m to sweep them.")
    return False


def load_sweep(
    overrides: Sequence[str], config_dirs: Sequence[str] = ()
) -> tuple[Path, list[tuple[str, Settings]]]:
    """A sweep's folder, and each job's label and settings. All are checked before any runs."""
    with composing():
        axes = _overrides_with_presets(overrides, config_dirs)
        choices = [_choices(override, config_dirs) for override in axes]

    jobs = []
    for job in itertools.product(*choices):
        swept = [text for text, axis in zip(job, axes, strict=True) if axis.is_sweep_override()]
        jobs.append((" ".join(swept), _load_job(job, swept, config_dirs)))

    _, first_settings = jobs[0]
    root = Path(first_settings.output_dir)
    runs = []
    for number, (label, settings) in enumerate(jobs):
        in_own_folder = msgspec.structs.replace(settings, output_dir=str(root / str(number)))
        runs.append((label, in_own_folder))
    return root, runs


def _overrides_with_presets(overrides: Sequence[str], config_dirs: Sequence[str]) -> list[Override]:
    """An experiment can bring swept keys of its own. The command line's take their place."""
    given = [override_text.parse(override, in_sweep=True) for override in overrides]
    preset_values = _hydras_settings(given, config_dirs).sweeper.params or {}
    preset = [
        override_text.parse(f"{key}={value}", in_sweep=True) for key, value in preset_values.items()
    ]
    by_key = {override.key_or_group: override for override in [*preset, *given]}
    return list(by_key.values())


def _hydras_settings(given: list[Override], config_dirs: Sequence[str]) -> DictConfig:
    """The `hydra.*` keys, under those overrides that hold for every job."""

    def composed(overrides: list[Override]) -> DictConfig:
        lines = [*search_path(config_dirs), *(str(override.input_line) for override in overrides)]
        settings: DictConfig = compose("config", lines, return_hydra_config=True).hydra
        return settings

    fixed = [override for override in given if not override.is_sweep_override()]
    try:
        return composed(fixed)
    except ConfigCompositionException:
        # A key such as data.path exists only once its group has an option, which may be swept.
        return composed([override for override in fixed if not _is_within_a_group(override)])


def _is_within_a_group(override: Override) -> bool:
    group, dot, _ = override.key_or_group.partition(".")
    return bool(dot) and group != "hydra"


def _choices(override: Override, config_dirs: Sequence[str]) -> list[str]:
    """One override for each value that this one lists."""
    if not override.is_sweep_override():
        return [str(override.input_line)]
    listed = override.value()
    if isinstance(listed, Glob):
        values = _matching_options(override.key_or_group, listed, config_dirs)
    else:
        values = list(override.sweep_string_iterator())
    if not values:
        raise InputError(f"The sweep has no jobs, since {override.input_line} lists no value.")
    return [f"{override.get_key_element()}={value}" for value in values]


def _matching_options(group: str, glob: Glob, config_dirs: Sequence[str]) -> list[str]:
    loader = GlobalHydra.instance().config_loader()
    options = loader.get_group_options(
        group, config_name="config", overrides=search_path(config_dirs)
    )
    if not options:
        raise InputError(
            f"glob() chooses among the options of a group, and {group} is no group that has any. "
            "List the values, with commas between them."
        )
    return glob.filter(options)


def _load_job(job: Sequence[str], swept: list[str], config_dirs: Sequence[str]) -> Settings:
    try:
        return load(job, config_dirs)
    except InputError as error:
        if not swept:
            raise
        cause = str(error)
        swept_keys = [override.partition("=")[0] for override in swept]
        if isinstance(error, KeyOfOtherOptionError) and error.group in swept_keys:
            cause = f"{error.cause} Write ++{error.key}=..., which the other kinds ignore."
        raise InputError(f"In the job {' '.join(swept)}: {cause}") from None
