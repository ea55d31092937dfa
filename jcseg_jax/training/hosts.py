"""Joins this process to the others of a distributed run."""

import os
import socket

import jax

from jcseg_jax.config.settings import DistributedSettings
from jcseg_jax.errors import InputError


def join_hosts(settings: DistributedSettings) -> None:
    # Without an address, the coordinator listens on every interface.
    bind = settings.bind or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or settings.coordinator
    if settings.process == 0:
        _check_own(bind)
    jax.distributed.initialize(
        settings.coordinator,
        settings.processes,
        settings.process,
        # Under a scheduler, JAX gives a process one GPU. That is right only on a shared host.
        cluster_detection_method="deactivate" if _alone_on_host(settings.processes) else None,
        coordinator_bind_address=bind,
    )


def _alone_on_host(processes: int) -> bool:
    nodes = os.environ.get("SLURM_STEP_NUM_NODES") or os.environ.get("SLURM_JOB_NUM_NODES", "0")
    return int(nodes) >= processes or os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") == "1"


def _check_own(address: str) -> None:
    host, _, port = address.rpartition(":")
    host = host.strip("[]")
    failure: OSError | None = None
    try:
        for family, kind, _, _, place in socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM):
            try:
                with socket.socket(family, kind) as trial:
                    return trial.bind(place)
            except OSError as error:
                failure = error
    except OSError as error:
        failure = error
    raise InputError(
        f"Process 0 cannot listen on {address} ({failure}). Behind NAT or in a container, set "
        f"distributed.bind to an address of this host, or to '0.0.0.0:{port}' for all of them."
    )
