"""One process of a fit on a mesh: `worker.py TASK PORT RANK PROCESSES`. It prints JSON."""

import json
import os
import sys
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import zoo
from common import two_clusters
from jaxlib import _jax

import genem

CASES = {  # the model, its data, and how many of them the first process holds
    "kernel": (genem.models.GaussianMixture(2), two_clusters([4, 2], 20_000)[0], 15_001),
    "gradient": (zoo.NormalsByGradient(), two_clusters([4], 3000)[0][:, 0], 7),
    "chain": (
        genem.models.HiddenMarkov(2, dist.Poisson),
        np.random.default_rng(0).poisson(np.resize(np.repeat([1.0, 7, 7], 7), (9, 40, 1))),
        2,
    ),
}


@genem.program
def one_mean(x):
    genem.observe("x", dist.Laplace(genem.param("mean"), 1), x)


def outcome(model, data, **options):
    result = genem.fit(model, data, **options)
    errors = result.standard_errors() if isinstance(model, genem.models.GaussianMixture) else {}
    found = {"params": result.params, "errors": errors, "total": result.log_likelihood}
    return jax.tree.map(lambda a: np.asarray(a).tolist(), found) | {"status": str(result.status)}


def refusal(*arguments, **options):
    try:
        genem.fit(*arguments, **options)
    except genem.InputError as error:
        return str(error)


def main(task, port, rank, count):
    jax.config.update("jax_num_cpu_devices", 4 if count == 1 else 2)
    if count > 1:
        # Gloo would listen wherever the host's name points, and JAX has no setting for that.
        gloo = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
        _jax.make_gloo_tcp_collectives = gloo
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            count,
            rank,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
            heartbeat_timeout_seconds=20,
        )
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    shares = {
        name: (model, data if count == 1 else np.split(data, [first])[rank])
        for name, (model, data, first) in CASES.items()
    }
    model, data = shares["kernel"]
    if task == "die":
        passes = iter(range(30))

        def dying():
            if rank == 1 and next(passes, None) is None:
                os._exit(9)
            return [data]

        genem.fit(model, genem.Batches(dying), tol=0, mesh=mesh)
    if count == 1:
        print(json.dumps({"kernel": outcome(model, data, mesh=mesh)}))
        return
    found = {name: outcome(*share, mesh=mesh) for name, share in shares.items()}
    found["bad cell"] = refusal(model, np.where(rank, np.inf, data), mesh=mesh)
    found["other seed"] = refusal(model, data, init="random", restarts=1, seed=rank, mesh=mesh)
    alone = {"init": {"mean": 1.0 * rank}, "max_iter": 0, "mesh": mesh}
    found["other scalar"] = refusal(one_mean, data[:, 0], **alone)
    passes = iter(range(12))

    def failing():
        if rank == 1 and next(passes, None) is None:
            raise OSError("the disk is gone")
        return [data]

    try:
        genem.fit(model, genem.Batches(failing), tol=0, mesh=mesh)
    except (OSError, RuntimeError) as error:
        found["disk"] = str(error)
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
