"""A study's local cluster is closed to the machine's other users."""

import os

import psutil
import pytest
from distributed import Client, Security

from quietfield.api.job import Job
from quietfield.study.cluster import _connected, with_same_file
from quietfield.study.task import Task


def listening_ports(pid):
    own = psutil.Process(pid).net_connections()
    return {each.laddr.port for each in own if each.status == psutil.CONN_LISTEN}


def test_the_local_cluster_listens_only_with_its_own_key():
    before = listening_ports(os.getpid())
    with _connected(None, 1, 1) as client:
        ((worker, pid),) = client.run(os.getpid).items()
        addresses = [client.scheduler.address, worker, client.cluster.workers[0].address]
        assert all(address.startswith("tls://127.0.0.1:") for address in addresses)
        ports = {int(address.rpartition(":")[2]) for address in addresses}
        assert listening_ports(pid) | listening_ports(os.getpid()) - before == ports
        with pytest.raises(OSError):
            Client(addresses[0], security=Security.temporary(), timeout=1, set_as_default=False)
        assert client.submit(abs, -3).result() == 3


def test_a_batch_takes_the_rest_of_its_recording_within_its_share():
    tasks = [Task("job", Job(file, {"window": ("0s", "1s")}), "") for file in "aaabbbbbcccc"]
    sizes = [with_same_file(tasks, size, threads=2) for size in (1, 3, 4, 7)]
    assert sizes == [3, 3, 6, 7]
