"""What a user is told who has not said whom TLS should trust for the database servers."""

import pytest

from flwr_fsl import InputError
from flwr_fsl.cli.main import main
from flwr_fsl.experiment import fsl_run
from flwr_fsl.flower.hooks import ServerHooks
from tests.servers.site import Site


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path, tls=True) as site:
        yield site.start()


def refusal(site, **options):
    with pytest.raises(InputError) as caught:
        site.train(**options)
    return str(caught.value)


def test_equal_causes_are_given_once_and_name_the_argument(site):
    text = refusal(site, root_certificates=None)
    assert text.count("is not trusted") == 1
    assert "set FSL's root_certificates to a PEM file" in text
    assert all(site.address(index) in text for index in range(4))
    assert "flwr-fsl serve" not in text

    site.stop(3)
    text = refusal(site, root_certificates=None)
    assert text.count("is not trusted") == 1
    assert f"Database 3: {site.address(3)} does not answer" in text
    assert "flwr-fsl serve" in text


def test_the_built_in_app_and_status_name_their_own_settings(site, capsys):
    hooks = ServerHooks()
    hooks.trust_setting = fsl_run._Hooks.trust_setting
    text = refusal(site, root_certificates=None, _hooks=hooks)
    assert "set deployment.root_certificates to" in text

    key = site.path / "coordinator.key"
    assert main(["status", f"--federation={site.file}", f"--key={key}"]) == 1
    assert "set --root-certificates to" in capsys.readouterr().out
