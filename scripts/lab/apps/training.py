"""Data-parallel training of a small neural network on mpi4py. Knows nothing of the library.

Every rank draws its own samples of one made-up function, and the gradients are summed in each step.
"""

import numpy as np
from mpi4py import MPI

INPUTS, HIDDEN, BATCH, STEPS, RATE = 256, 1024, 32, 30, 0.002

comm = MPI.COMM_WORLD
teacher = np.random.default_rng(0).normal(size=INPUTS) / INPUTS**0.5
samples = np.random.default_rng(1 + comm.rank)
weights = samples.normal(size=(INPUTS + 1, HIDDEN)) / HIDDEN**0.5
comm.Bcast(weights)
first, second = weights[:-1], weights[-1]
gradient = np.empty_like(weights)

loss = 0.0
for _ in range(STEPS):
    inputs = samples.normal(size=(BATCH, INPUTS))
    hidden = np.tanh(inputs @ first)
    errors = hidden @ second - np.sin(inputs @ teacher)
    gradient[:-1] = inputs.T @ (np.outer(errors, second) * (1 - hidden**2))
    gradient[-1] = hidden.T @ errors
    comm.Allreduce(MPI.IN_PLACE, gradient)
    weights -= RATE / (BATCH * comm.size) * gradient
    loss = comm.allreduce(float(errors @ errors)) / (BATCH * comm.size)

if comm.rank == 0:
    print(f"result {loss:.12f}")
