"""`python -m experiments.mutations` takes minutes. This keeps its list from going out of date."""

import pytest

from experiments import mutations
from experiments.protections import PROTECTIONS


@pytest.mark.parametrize("protection", PROTECTIONS, ids=lambda protection: protection.name)
def test_each_protection_and_its_test_are_where_the_list_says(protection):
    source = (mutations.ROOT / "flwr_fsl" / protection.file).read_text()
    assert source.count(protection.code) == 1
    compile(source.replace(protection.code, protection.without), protection.file, "exec")
    file, name = protection.test.partition("[")[0].split("::")
    assert f"def {name}(" in (mutations.ROOT / file).read_text()


def test_a_mutation_that_no_test_notices_fails_the_command(monkeypatch, capsys):
    real = next(p for p in PROTECTIONS if p.name == "nobody joins twice")
    harmless = real._replace(name="harmless", without=real.code + "  # as before")
    monkeypatch.setattr(mutations, "PROTECTIONS", [real, harmless])
    monkeypatch.setattr("sys.argv", ["mutations"])
    assert mutations.main() == 1
    assert capsys.readouterr().out.splitlines()[:2] == [f"caught: {real.name}", "MISSED: harmless"]
