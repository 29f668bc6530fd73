"""Makes overrides fit for Hydra's parser, which refuses or alters some text that users type.

Hydra reads an override first. A value is quoted only if Hydra refuses it, as it does an accent, or
if it is a path that Hydra would change, as it does 007.
"""

import re
import shlex
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString, ValueType
from hydra.errors import HydraException

from flwr_fsl.errors import InputError

PATH_KEYS = (
    "output_dir",
    "data.path",
    "data.test_path",
    "deployment.federation",
    "deployment.coordinator_key",
    "deployment.root_certificates",
)
_HYDRAS_NAMES_FOR_OUTPUT_DIR = ("hydra.run.dir", "hydra.sweep.dir")
_ENDINGS_OF_TEXT_KEYS = ("_column", ".delimiter", ".item_separator", ".date_format")

_IN_QUOTES = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_IN_BRACKETS = r"\([^()]*\)|\[[^\[\]]*\]|\{[^{}]*\}"
# A comma ends a value of a list, unless it is in quotes or brackets, or follows a backslash.
_LISTED_VALUE = re.compile(rf" *({_IN_QUOTES}|(?:{_IN_BRACKETS}|\\,|[^,])*) *,")
# A backslash before anything else is a part of the path, as on Windows.
_HYDRAS_ESCAPE = re.compile(r"\\[ ,=:()\[\]{}]")
_SWEEP_FUNCTION = re.compile(r"(choice|glob|range|shuffle|sort|tag)\(.*\)")


def parse(override: str, in_sweep: bool) -> Override:
    """The override as Hydra reads it, once its values have the quotes that they need."""
    key, equals, value = override.partition("=")
    if key in _HYDRAS_NAMES_FOR_OUTPUT_DIR:
        key = "output_dir"
    if not equals and not key.startswith("~"):
        raise InputError(f"{override!r} is not an override. Write it as key=value.")
    if equals:
        override = f"{key}={_fit_for_hydra(key, value, in_sweep)}"
    return OverridesParser.create().parse_overrides([override])[0]


def quoted(text: str) -> str:
    """The value that Hydra reads as just this text."""
    return QuotedString(text, Quote.single).with_quotes()


def several_values(override: Override, remedy: str) -> InputError:
    """The refusal of a list of values outside a sweep. `remedy` is for values that are a list."""
    key = override.key_or_group
    value = override.get_value_string()
    if key == "strategies" and "[" not in value:
        remedy = f"To run them all, write {shlex.quote(f'strategies=[{value}]')}."
    elif key in PATH_KEYS or key.endswith(_ENDINGS_OF_TEXT_KEYS):
        remedy += f" If that is one value, quote it twice: \"{key}='...'\"."
    return InputError(f"{key} lists several values. {remedy}")


def _fit_for_hydra(key: str, value: str, in_sweep: bool) -> str:
    is_path = key.lstrip("+") in PATH_KEYS
    parsed = _parsed(value)
    if parsed is None:
        if in_sweep and _may_be_a_list(key, value, is_path):
            return _listed(value, is_path)
        return quoted(value)
    if not is_path or not parsed.is_sweep_override():
        return _single(value, is_path)
    if not in_sweep:
        return quoted(value) if _exists(value) else value
    if parsed.value_type == ValueType.SIMPLE_CHOICE_SWEEP:
        return _listed(value, is_path)
    return value


def _may_be_a_list(key: str, value: str, is_path: bool) -> bool:
    """Whether the commas in a value that Hydra refuses could stand between a sweep's values."""
    # All jobs share one folder, and a space after a comma is a sign of a name, as in "Müller, A".
    if key == "output_dir" or ", " in value or (is_path and _exists(value)):
        return False
    if _SWEEP_FUNCTION.fullmatch(value):
        raise InputError(
            f"Hydra cannot read {key}={value}. Check the function's arguments, and quote any text."
        )
    return True


def _listed(value: str, is_path: bool) -> str:
    """Values with commas between them, each with its own quotes if it needs any."""
    values = [part.strip() for part in _LISTED_VALUE.findall(f"{value},")]
    if len(values) == 1 or not all(values):
        return quoted(value)
    return ",".join(_single(part, is_path) for part in values)


def _single(value: str, is_path: bool) -> str:
    parsed = _parsed(value)
    if parsed is None:
        return quoted(value)
    is_as_meant = parsed.value() == value or value.startswith(("'", '"')) or value == "null"
    if not is_path or is_as_meant or _HYDRAS_ESCAPE.search(value):
        return value
    return quoted(value)


def _parsed(value: str) -> Override | None:
    """An override with this value, or None if Hydra's grammar refuses it."""
    try:
        return OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return None


def _exists(path: str) -> bool:
    try:
        return Path(path).expanduser().exists()
    except (OSError, RuntimeError):
        return False  # The text is too long to be a name, or names nobody's home folder.
