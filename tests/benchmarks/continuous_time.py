"""The Lorenz system, built from blocks, against PathSim: Dormand-Prince at one tolerance."""

from pathsim import Connection, Simulation, blocks
from pathsim.solvers import RKDP54

import ptasync as pt
from ptasync import actors
from tests.benchmarks.harness import Comparison

SIGMA, RHO, BETA = 10.0, 28.0, 8 / 3
RTOL, ATOL, UNTIL = 1e-8, 1e-10, 10


class Multiply(pt.Actor):
    a = pt.Input[float]()
    b = pt.Input[float]()
    output = pt.Output[float]()

    def fire(self):
        self.output.set(self.a.value * self.b.value)


def lorenz():
    model = pt.Composite("lorenz", pt.CT("RK45", RTOL, ATOL))
    add, connect = model.add, model.connect

    def difference(plus, minus):
        actor = add(actors.Add())
        connect(plus.output, actor.input)
        connect(minus.output, actor.minus)
        return actor

    def product(a, b):
        actor = add(Multiply())
        connect(a.output, actor.a)
        connect(b.output, actor.b)
        return actor

    def scaled(factor, source):
        actor = add(actors.Scale(factor))
        model.chain(source, actor)
        return actor

    x, y, z = (add(actors.Integrator(1.0)) for _ in range(3))
    model.chain(scaled(SIGMA, difference(y, x)), x)
    model.chain(difference(product(x, difference(add(actors.Const(RHO)), z)), y), y)
    model.chain(difference(product(x, y), scaled(BETA, z)), z)
    for state in (x, y, z):
        model.chain(state, recorder := add(actors.Recorder()))
    pt.run(model, until=UNTIL)
    return recorder.values[-1]


def pathsim_lorenz():
    x, y, z = (blocks.Integrator(1.0) for _ in range(3))
    sigma, beta, rho = blocks.Amplifier(SIGMA), blocks.Amplifier(BETA), blocks.Constant(RHO)
    y_x, rho_z, dy, dz = (blocks.Adder("+-") for _ in range(4))
    x_rho_z, xy, scope = blocks.Multiplier(), blocks.Multiplier(), blocks.Scope()
    connections = [
        Connection(x, y_x[1], x_rho_z[0], xy[0], scope[0]),
        Connection(y, y_x[0], dy[1], xy[1], scope[1]),
        Connection(z, rho_z[1], beta, scope[2]),
        Connection(y_x, sigma),
        Connection(sigma, x),
        Connection(rho, rho_z[0]),
        Connection(rho_z, x_rho_z[1]),
        Connection(x_rho_z, dy[0]),
        Connection(dy, y),
        Connection(xy, dz[0]),
        Connection(beta, dz[1]),
        Connection(dz, z),
    ]
    simulation = Simulation(
        [x, y, z, sigma, beta, rho, y_x, rho_z, dy, dz, x_rho_z, xy, scope],
        connections,
        Solver=RKDP54,
        tolerance_lte_rel=RTOL,
        tolerance_lte_abs=ATOL,
        log=False,
    )
    simulation.run(UNTIL)
    return float(scope.read()[1][2][-1])


def comparisons():
    title = "Lorenz from blocks, RK45"
    return [Comparison(title, lorenz, pathsim_lorenz, "PathSim", UNTIL, "model second", 0.5, 1e-4)]
