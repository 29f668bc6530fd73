import pytest

from flwr_fsl.cli.main import main


@pytest.mark.parametrize("clients", [0, 3])
def test_a_federation_without_clients_comes_with_a_warning(tmp_path, monkeypatch, capsys, clients):
    monkeypatch.chdir(tmp_path)
    roles = ["owner", *["database"] * 4, *["client"] * clients]
    assert main(["keygen", *(f"{index}.key" for index in range(len(roles)))]) == 0
    capsys.readouterr()
    members = [f"--{role}={index}.pub" for index, role in enumerate(roles)]
    assert main(["federation", "create", *members]) == 0
    out, err = capsys.readouterr()
    assert out.startswith("Wrote federation.toml.")
    if clients:
        assert not err and "It lists no clients" not in out
    else:
        assert err.startswith("Warning: anyone who can join") and "--client" in err
        assert "It lists no clients" in out
