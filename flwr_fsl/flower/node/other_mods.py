"""Names Flower's own mods where they stand behind FSLMod and cannot work there."""

from flwr_fsl.protocol.messages import ProblemKind
from flwr_fsl.protocol.task_context import RefusalError

_CLIPPING = ("fixedclipping_mod", "adaptiveclipping_mod")
_INSTEAD = "Take it out, and use FSL(privacy=Privacy(...)), which clips and adds noise itself"


def check(mods: list[str], array_records: int, undeclared_rows: bool) -> None:
    """For a train message with so many ArrayRecords."""
    for mod in mods:
        if mod in ("secaggplus_mod", "secagg_mod"):
            text = "needs its own workflow on the server. Take it out: FSL masks every reply"
        elif mod in ("LocalDpMod", *_CLIPPING) and array_records > 1:
            text = (
                "takes a message with one ArrayRecord, but compact, privacy or configure_train "
                f"has added another. {_INSTEAD}"
            )
        elif mod == "LocalDpMod" and undeclared_rows:
            text = (
                "adds noise to every row, but only the declared rows travel, so its guarantee "
                f"would not hold. {_INSTEAD}"
            )
        else:
            continue
        raise RefusalError(ProblemKind.MISTAKE, f"Flower's {mod} {text}")
