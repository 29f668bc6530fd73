"""Names Flower's own mods where they stand behind FSLMod and cannot work there."""

from flwr_fsl.protocol.messages import ProblemKind
from flwr_fsl.protocol.task_context import RefusalError

_SECURE_AGGREGATION = ("secaggplus_mod", "secagg_mod")
_LOCAL_DP = "LocalDpMod"
_TAKE_ONE_RECORD = (_LOCAL_DP, "fixedclipping_mod", "adaptiveclipping_mod")
_USE_PRIVACY = "Take it out, and use FSL(privacy=Privacy(...)), which clips and adds noise itself"


def check(mods: list[str], *, array_records: int, undeclared_rows: bool) -> None:
    """Refuse the first of these mods that cannot work on the train message that it would get.

    That message has `array_records` ArrayRecords. With `undeclared_rows`, a table in it has rows
    that hold only a filler.
    """
    for mod in mods:
        trouble = _trouble_of(mod, array_records, undeclared_rows)
        if trouble:
            raise RefusalError(ProblemKind.MISTAKE, f"Flower's {mod} {trouble}")


def _trouble_of(mod: str, array_records: int, undeclared_rows: bool) -> str | None:
    if mod in _SECURE_AGGREGATION:
        return "needs its own workflow on the server. Take it out: FSL masks every reply"
    if mod in _TAKE_ONE_RECORD and array_records > 1:
        return (
            "takes a message with one ArrayRecord, but compact, privacy or configure_train "
            f"has added another. {_USE_PRIVACY}"
        )
    if mod == _LOCAL_DP and undeclared_rows:
        return (
            "adds noise to every row, but only the declared rows travel, so its guarantee "
            f"would not hold. {_USE_PRIVACY}"
        )
    return None
