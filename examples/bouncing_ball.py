"""A bouncing ball: a hybrid system, with continuous time inside the states of a machine.

The solver finds the moment at which a guard turns true. Each bounce starts the flight afresh,
from the floor, with 70% of the speed. The bounces would pile up without end near 2.559 s, so
a ball that lands slowly enough comes to rest.
"""

import ptasync as pt
from ptasync import actors

GRAVITY, RESTITUTION, SLOW = 9.81, 0.7, 0.01

flight = pt.Composite("flight", director=pt.CT())
gravity = flight.add(actors.Const(-GRAVITY), name="gravity")
v = flight.add(actors.Integrator(initial=0.0), name="v")
y = flight.add(actors.Integrator(initial=1.0), name="y")
flight.connect(gravity.output, v.input)
flight.connect(v.output, y.input)
flight.connect(v.output, flight.add_output("velocity"))
flight.connect(y.output, flight.add_output("height"))

ball = pt.Modal("ball")
height, velocity = ball.add_output("height"), ball.add_output("velocity")
impact = ball.add_output("impact")
flying = ball.state("flying", flight)
resting = ball.state("resting", actors.Const(0.0), ports={"output": height})
flying.to(
    flying,
    when=lambda: height.value <= 0 and velocity.value < -SLOW,
    emit={impact: lambda: -velocity.value},
    assign={"flying.y.state": 0.0, "flying.v.state": lambda: -RESTITUTION * velocity.value},
)
flying.to(resting, when=lambda: height.value <= 0 and -SLOW <= velocity.value < 0)

model = pt.Composite("bouncing_ball", director=pt.CT(until=3))
model.add(ball)
line = model.add(actors.Map(lambda speed: f"{pt.now():.6f} s  {speed:.3f} m/s"), name="line")
model.connect(impact, line.input)
model.chain(line, model.add(pt.io.WriteLines(), name="print"))

if __name__ == "__main__":
    pt.run(model)
