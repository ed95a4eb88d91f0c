"""More cores and more machines: parts of a process network on Ray, and `sweeps`.

A network is divided into *parts*. The *driver* stays in the program, and each *worker* is a
process of Ray's. Every part runs the same top level, with stand-ins for the tasks of the others.
In the order in which to read them:

1. Who runs where: remote, placement, shipping (the model as a worker gets it), pickling.
2. What parts share: messages, channel_ends (a channel between two processes), part.
3. A worker: status (what it reports), forwarding (tokens for listeners), worker.
4. The driver: mirror (its copy of the reports), remote_tasks, deadlock, driver.
5. Checkpoints: saving.
6. Ray: transport, local_ray.
"""
