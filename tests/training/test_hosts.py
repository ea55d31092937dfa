import errno
import socket

import jax
import pytest

from jcseg_jax import InputError
from jcseg_jax.config.settings import DistributedSettings
from jcseg_jax.training.hosts import join_hosts


@pytest.fixture
def join(monkeypatch):
    """Returns the options that JAX would get."""
    options = {}
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **given: options.update(given))

    def call(**settings):
        usual = {"coordinator": "127.0.0.1:7700", "processes": 2, "process": 0}
        join_hosts(DistributedSettings(**usual | settings))
        return options

    return call


@pytest.mark.parametrize(
    ("variables", "all_devices"),
    [
        ({"SLURM_STEP_NUM_NODES": "2"}, True),
        ({"SLURM_STEP_NUM_NODES": "1", "SLURM_JOB_NUM_NODES": "2"}, False),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "1"}, True),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, False),
    ],
)
def test_a_process_alone_on_its_host_keeps_all_devices(join, monkeypatch, variables, all_devices):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert (join()["cluster_detection_method"] == "deactivate") == all_devices


def test_a_coordinator_behind_nat_is_told_to_bind_elsewhere(join, monkeypatch):
    def bind(_, place):
        if place[0] != "127.0.0.1":
            raise OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")

    monkeypatch.setattr(socket.socket, "bind", bind)
    assert join()["coordinator_bind_address"] == "127.0.0.1:7700"
    with pytest.raises(InputError, match=r"distributed\.bind"):
        join(coordinator="127.0.0.2:7700")
    assert join(coordinator="127.0.0.2:7700", process=1)
    options = join(coordinator="127.0.0.2:7700", bind="127.0.0.1:7701")
    assert options["coordinator_bind_address"] == "127.0.0.1:7701"
