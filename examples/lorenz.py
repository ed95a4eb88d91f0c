"""The Lorenz attractor: three integrators in feedback, in continuous time.

Figure 7 of Tripakis et al., "A modular formal semantics for Ptolemy".
"""

import ptasync as pt
from ptasync import actors

SIGMA, RHO, BETA = 10.0, 25.0, 2.0

model = pt.Composite("lorenz", director=pt.CT(until=10))
x, y, z = (model.add(actors.Integrator(initial=1.0), name=name) for name in "xyz")
dx = model.add(actors.Apply(lambda x, y: SIGMA * (y - x)), name="dx")
dy = model.add(actors.Apply(lambda x, y, z: (RHO - z) * x - y), name="dy")
dz = model.add(actors.Apply(lambda x, y, z: x * y - BETA * z), name="dz")
point = model.add(actors.Apply(lambda x, y, z: (x, y, z)), name="point")

model.chain(dx, x)
model.chain(dy, y)
model.chain(dz, z)
for reader in (dx, dy, dz, point):
    model.connect(x.output, reader.x)
    model.connect(y.output, reader.y)
for reader in (dy, dz, point):
    model.connect(z.output, reader.z)


def describe(point: tuple[float, ...]) -> str:
    return f"{pt.now():4.1f} s" + "".join(f"{coordinate:9.3f}" for coordinate in point)


sample = model.add(actors.PeriodicSampler(period=0.5), name="sample")
line = model.add(actors.Map(describe), name="line")
model.chain(point, sample, line, model.add(pt.io.WriteLines(), name="print"))

if __name__ == "__main__":
    pt.run(model)
