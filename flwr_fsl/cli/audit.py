"""`flwr-fsl audit`: what coalitions learn from the real code."""

import logging
from argparse import Namespace

from msgspec.structs import replace

from flwr_fsl.cli.overrides import settings_from
from flwr_fsl.errors import RunStoppedError
from flwr_fsl.experiment.results import display


def audit(arguments: Namespace) -> None:
    from flwr_fsl.audit import full_audit

    settings = settings_from(arguments)
    if settings is None:
        return
    # The audit causes faults on purpose, so the warnings about them would only mislead.
    logging.getLogger("flwr.fsl").setLevel(logging.ERROR)
    parameters = replace(settings.parameters, privacy=None)
    print(full_audit.describe(parameters), flush=True)
    if settings.parameters.privacy:
        print("Clipping and noise are not linear, so this audits the masks without them.")
    if settings.protocol.transfer == "own_rows":
        print("Point functions and the read of own rows are not linear, and are not audited.")

    findings = full_audit.findings(parameters)
    rows = [["who", "learns", "symbols", "expected", ""]]
    for finding in findings:
        verdict = "ok" if finding.holds else "FAILED"
        rows.append([finding.who, finding.what, str(finding.learned), finding.bound, verdict])
    print("\n".join(display.table(rows, left=2)))
    if not all(finding.holds for finding in findings):
        raise RunStoppedError("The audit failed. Do not rely on these parameters, and report this.")
