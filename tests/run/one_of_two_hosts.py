"""One process of a sweep across two: `python one_of_two_hosts.py ADDRESS RANK CHECKPOINT`."""

import json
import sys

import jax
import numpy as np

import jaxdescent as jd

address, rank, path = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(
    address,
    num_processes=2,
    process_id=int(rank),
    cluster_detection_method="deactivate",
    coordinator_bind_address=address,
)


def sweep(checkpoint=None):
    # The lowest minimum is the last, which the second process finds without a checkpoint.
    return jd.multistart(
        lambda x, target: (x - target) ** 2 - target,
        np.zeros(7),
        np.arange(7.0),
        args_axes=0,
        mesh=jax.sharding.Mesh(np.array(jax.devices()), ("starts",)),
        method="steepest",
        gtol=1e-9,
        checkpoint=checkpoint,
    )


whole = sweep()
report = {"devices": jax.device_count(), "x": whole.results.x.tolist(), "best": float(whole.best.x)}
report["saved"] = [sweep(path).results.x.tolist() for _ in range(2)]
print(json.dumps(report))
jax.distributed.shutdown()
