import os
from pathlib import Path

import psutil
import pytest

from tests.cluster.services import MLFLOW, Site


@pytest.fixture(scope="session")
def empty_site():
    """A site where nothing runs yet."""
    scratch = os.environ.get("DISTHEAT_CLUSTER_SCRATCH")
    if not scratch or [name for name, link in psutil.net_if_stats().items() if link.isup] != ["lo"]:
        pytest.fail("needs a network namespace of its own: run `make test-cluster`")
    site = Site(Path(scratch))
    yield site
    site.stop()


@pytest.fixture(scope="session")
def site(empty_site):
    """S3 and the team's MLflow server. This process becomes their client."""
    site = empty_site
    with pytest.MonkeyPatch.context() as patch:
        for name, value in site.environment.items():
            patch.setenv(name, value)
        patch.setenv("MLFLOW_TRACKING_URI", MLFLOW)
        patch.setenv("MLFLOW_TRACKING_USERNAME", "admin")
        patch.setenv("MLFLOW_TRACKING_PASSWORD", site.secrets["mlflow"])
        site.start_storage()
        site.start_mlflow()
        yield site


@pytest.fixture(scope="session")
def cluster(site):
    site.start_head()
    site.start_worker()
    site.start_worker()
    return site
