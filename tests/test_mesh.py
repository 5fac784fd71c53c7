"""Several devices, and two real processes on the loopback interface, against one process."""

import json
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from functools import cache

import pytest
import worker
from common import assert_params
from numpy.testing import assert_allclose


@contextmanager
def launched(task, count):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with ExitStack() as scope:
        processes = []
        for rank in range(count):
            command = [sys.executable, worker.__file__, task, *map(str, (port, rank, count))]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            processes.append(scope.enter_context(subprocess.Popen(command, **pipes)))
            scope.callback(processes[-1].kill)
        yield processes


@cache
def outcomes(count):
    with launched("fit", count) as processes:
        printed = [process.communicate(timeout=600) for process in processes]
        assert not any(process.returncode for process in processes), printed
    return [json.loads(out.splitlines()[-1]) for out, _ in printed]


@pytest.mark.parametrize(
    ("count", "name"),
    [(1, "kernel"), *(pytest.param(2, name, marks=pytest.mark.more) for name in worker.CASES)],
)
def test_a_mesh_equals_one_device(count, name):
    expected = worker.outcome(*worker.CASES[name][:2])
    found, *others = (outcome[name] for outcome in outcomes(count))
    assert found["status"] == expected["status"] == "converged"
    assert_allclose(found["total"], expected["total"], rtol=0, atol=1e-9)
    assert_params(found["params"], expected["params"], rtol=0, atol=1e-9)
    assert_params(found["errors"], expected["errors"], rtol=1e-9)
    assert all(other == found for other in others)


@pytest.mark.more
def test_a_mistake_in_one_process_is_raised_in_all():
    for outcome in outcomes(2):
        assert "row 15001" in outcome["bad cell"]
        assert "different parameters" in outcome["other seed"]
        assert "different parameters" in outcome["other scalar"]
        assert "the disk is gone" in outcome["disk"]


@pytest.mark.more
def test_when_one_process_dies_the_other_ends():
    with launched("die", 2) as (survivor, victim):
        assert victim.wait(300) == 9
        died = time.monotonic()
        survivor.communicate(timeout=120)
        print(f"It ended {time.monotonic() - died:.0f} s later.")
        assert survivor.returncode != 0
