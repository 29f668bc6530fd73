"""Turns Hydra overrides into `Settings`."""

import re
import shlex
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
from hydra import compose, initialize_config_dir
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from flwr_fsl.errors import InputError
from flwr_fsl.experiment.config import key_errors, rules
from flwr_fsl.experiment.config.settings import Settings

# A wheel has the configurations inside the package, and a checkout has them beside it.
_PACKAGE = Path(__file__).resolve().parents[2]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

_PATH_KEYS = (
    "output_dir",
    "data.path",
    "data.test_path",
    "deployment.federation",
    "deployment.coordinator_key",
    "deployment.root_certificates",
)
_HYDRAS_NAMES_FOR_OUTPUT_DIR = ("hydra.run.dir", "hydra.sweep.dir")


def load(overrides: Sequence[str], config_dirs: Sequence[str] = ()) -> Settings:
    """The settings of one run. Hydra also looks for configuration files in `config_dirs`."""
    overrides = [_quoted(override) for override in overrides]
    with _hydra():
        parsed = OverridesParser.create().parse_overrides(overrides)
        if any(override.is_sweep_override() for override in parsed):
            raise InputError("An override lists several values. Add -m to sweep them, or quote it.")
        config = compose("config", [*_search_path(config_dirs), *overrides])
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)

    if not values.get("output_dir"):
        if values.get("resume"):
            raise InputError("resume=true needs the run's folder. Add output_dir=<folder>.")
        values["output_dir"] = _new_folder()
    _make_paths_absolute(values)
    return from_values(values)


def load_text(overrides: str) -> Settings:
    """The settings of one run, from the one string that `flwr run --run-config` can pass."""
    try:
        return load(shlex.split(overrides))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"The overrides cannot be split ({error}). Check their quotes.") from None


def load_sweep(
    overrides: Sequence[str], config_dirs: Sequence[str] = ()
) -> tuple[Path, list[tuple[str, Settings]]]:
    """A sweep's folder, and each job's label and settings. All are checked before any runs."""
    jobs, swept_keys = _expand_sweep([_quoted(override) for override in overrides], config_dirs)
    if not jobs:
        raise InputError("The sweep has no jobs. Check its ranges.")
    settings_by_job = [load(job, config_dirs) for job in jobs]
    root = Path(settings_by_job[0].output_dir)

    runs = []
    for number, (job, settings) in enumerate(zip(jobs, settings_by_job, strict=True)):
        label = " ".join(override for override in job if _key_of(override) in swept_keys)
        in_own_folder = msgspec.structs.replace(settings, output_dir=str(root / str(number)))
        runs.append((label, in_own_folder))
    return root, runs


def from_values(values: object) -> Settings:
    """Checked settings, from nested dictionaries that have a value for every key."""
    try:
        return rules.resolved(msgspec.convert(values, Settings))
    except msgspec.ValidationError as error:
        raise key_errors.invalid_settings(error) from None


def _expand_sweep(
    overrides: list[str], config_dirs: Sequence[str]
) -> tuple[list[list[str]], set[str]]:
    """The overrides of each job, and the keys that are swept."""
    parser = OverridesParser.create()
    with _hydra():
        given = parser.parse_overrides(overrides)
        fixed = [
            text
            for text, override in zip(overrides, given, strict=True)
            if not override.is_sweep_override()
        ]
        # A preset, such as experiment=dropouts, can bring swept keys of its own.
        config = compose("config", [*_search_path(config_dirs), *fixed], return_hydra_config=True)
        preset_values = config.hydra.sweeper.params or {}
        preset = parser.parse_overrides([f"{key}={value}" for key, value in preset_values.items()])

        # A key on the command line takes the place of the preset's.
        by_key = {override.key_or_group: override for override in [*preset, *given]}
        swept_keys = {key for key, override in by_key.items() if override.is_sweep_override()}
        (jobs,) = BasicSweeper.split_arguments(list(by_key.values()), max_batch_size=None)
    return jobs, swept_keys


def _key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+")


@contextmanager
def _hydra() -> Iterator[None]:
    """Within this block Hydra can compose, and its errors become `InputError`s."""
    try:
        with initialize_config_dir(str(CONFIGS), version_base="1.3"):
            yield
    except UnicodeError:
        raise InputError("A configuration file is not UTF-8. Save it in that encoding.") from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        text = str(error).partition("Config search path")[0].strip()
        unknown = re.match(r"Could not override '([^']*)'", text)
        if unknown:
            raise key_errors.unknown_key(unknown[1]) from None
        raise InputError(f"The configuration cannot be used: {text}") from None


def _quoted(override: str) -> str:
    """The override, with its value in quotes if Hydra would otherwise refuse or misread it."""
    key, equals, value = override.partition("=")
    if key in _HYDRAS_NAMES_FOR_OUTPUT_DIR:
        return _quoted(f"output_dir={value}")
    deletes_a_key = key.startswith("~")
    if not equals and not deletes_a_key:
        raise InputError(f"{override!r} is not an override. Write it as key=value.")
    if not _needs_quotes(override):
        return override
    escaped = value.replace("'", "\\'")
    return f"{key}='{escaped}'"


def _needs_quotes(override: str) -> bool:
    try:
        parsed = OverridesParser.create().parse_override(override)
    except HydraException:
        return True  # Hydra's grammar refuses, for example, a path with an accent in it.
    key, _, value = override.partition("=")
    if key not in _PATH_KEYS or parsed.is_sweep_override():
        return False
    # A path is text, or else a folder named 007 would become the number 7.
    is_quoted = value.startswith(("'", '"'))
    return not is_quoted and value not in ("", "null")


def _search_path(config_dirs: Sequence[str]) -> list[str]:
    """The overrides that make Hydra look in these folders too."""
    if not config_dirs:
        return []
    for folder in config_dirs:
        if not Path(folder).is_dir():
            raise InputError(f"The configuration folder {folder} does not exist. Check the path.")
    places = ",".join(f"'file://{Path(folder).absolute()}'" for folder in config_dirs)
    return [f"hydra.searchpath=[{places}]"]


def _make_paths_absolute(values: dict[str, Any]) -> None:
    """The ServerApp and the clients run in other working directories than the command does."""
    for key in _PATH_KEYS:
        group_name, _, name = key.rpartition(".")
        group = values.get(group_name) if group_name else values
        if isinstance(group, dict) and group.get(name) is not None:
            path = Path(str(group[name]))
            group[name] = str(path.expanduser().absolute())


def _new_folder() -> str:
    """A folder that does not exist yet, named for the present time."""
    stem = time.strftime("outputs/%Y-%m-%d_%H-%M-%S")
    folder = stem
    while Path(folder).exists():
        suffix = time.time_ns() % 10**6
        folder = f"{stem}_{suffix}"
    return folder
