"""A batch of fits across two processes on this machine. Usage: python examples/distributed.py"""

import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import isojax


def launch() -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [subprocess.Popen([sys.executable, __file__, address, rank]) for rank in "01"]
    sys.exit(max(abs(worker.wait()) for worker in workers))


def work(address: str, rank: int) -> None:
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, initialization_timeout=60
    )
    mesh, rows = Mesh(jax.devices(), "fits"), PartitionSpec("fits")
    fit = jax.vmap(lambda y: isojax.isotonic_regression(y, loss=isojax.losses.cauchy(0.3)).x)

    # Each process makes its own rows, and holds their fits.
    mine = np.linspace(0, 3, 100) + np.random.default_rng(rank).standard_cauchy((4, 100)) / 10
    batch = jax.make_array_from_process_local_data(NamedSharding(mesh, rows), mine)
    fits = jax.jit(jax.shard_map(fit, mesh=mesh, in_specs=rows, out_specs=rows))(batch)
    local = np.concatenate([shard.data for shard in fits.addressable_shards])
    np.testing.assert_allclose(local, fit(mine), rtol=1e-5)
    print(f"process {rank} holds {len(local)} of {len(fits)} fits, equal to its own", flush=True)


if __name__ == "__main__":
    work(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else launch()
