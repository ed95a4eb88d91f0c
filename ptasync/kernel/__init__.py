"""The model, and the mechanisms that run it. The kernel knows no director and no feature.

Each module imports only from those before it, so this is also the order in which to read them:

1. Leaves: errors, graph, lazy, operands, port_types, fields, time, backend.
2. What moves a token: probe, channel, operations, task, logs, fiber, outside_fiber,
   subtasks.
3. What a run's tasks share: pace, outside, rest, engine.
4. What users build: port, entity, declaration, leftovers, mistakes, actor, process, director,
   composite.
5. A run: scheduler, refit, elaboration, state, context.

`ptasync.lowlevel` exports all that other packages may use of it.
"""
