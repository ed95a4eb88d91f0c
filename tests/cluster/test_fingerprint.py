"""The digests that released journals hold. If one changes, those sweeps no longer resume."""

import operator
import sys

import pytest

import ptasync as pt
from ptasync import actors
from ptasync.cluster.sweeps.fingerprint import fingerprint
from tests.moml import writing as xml


def around(stage, director=None):
    model = pt.Composite("top", director or pt.PN())
    model.chain(actors.Ramp(limit=3), stage, actors.Recorder())
    return model


class Box(pt.Composite):
    """It has no code of its own, whose digest would depend on the version of Python."""


def box(director=None):
    made = Box("box", director)
    made.gain, scale = 4, made.add(actors.Scale(2))
    made.connect(made.add_input("input"), scale.input, 3, [1], copy=True)
    made.connect(scale.output, made.add_output("output"))
    return made


def machine():
    made = pt.Modal("machine")
    input, output, last = made.add_input("input"), made.add_output("output"), made.variable("v", 0)
    first = made.state("first", box(pt.SDF()))
    second = made.state("second", actors.Map(operator.neg), initial=True, ports={"input": input})
    second.to(first, input, assign={last: input}, history=True)
    first.to(made.state("end", final=True), bool, emit={output: 3})
    return made


def supervised():
    pt.supervise(actor := actors.Map(abs), "skip")
    return actor


def after_a_run(model):
    pt.run(model)
    return model


class Own(pt.Actor):
    input, output = pt.Input(), pt.Output()
    gain: int = 2

    def __init__(self):
        self.table, self._cache = [1, 2], {}

    def fire(self):
        self.output.set(self.gain * self.input.value)


@pt.process
async def doubling(input: pt.Input[int], output: pt.Output, gain: float = 2.0):
    async for token in input:
        await output.send(gain * token)


MODELS = {
    "flat": lambda: around(actors.Scale(2)),
    "nested": lambda: around(box(pt.SDF()), pt.DE(until=2)),
    "modal": lambda: around(machine(), pt.SR(iterations=3)),
    "modal, after a run": lambda: after_a_run(around(machine(), pt.SR(iterations=3))),
    "supervised": lambda: around(supervised()),
    "remote": lambda: around(pt.remote(box(), worker="w")),
    "connector": lambda: around(pt.io.TcpServer(8000)),
    "directors": lambda: [d() for d in (pt.PN, pt.SDF, pt.DE, pt.SR, pt.CT, pt.CSP, pt.DDE, pt.DT)],
}
WITH_CODE = {"class": lambda: around(Own()), "process": lambda: around(doubling())}
RELEASED = {
    "flat": "fa0433dd8b9b1ccac97f6bb81953d902",
    "nested": "580a0a9b8fe5ba91806779f415060103",
    "modal": "e4cadb899a2720275ed5decd234db28c",
    "modal, after a run": "ca06b561407ce10143c2df94caa8223b",
    "supervised": "5cb6811d22fc992cf9c89b2996b25b40",
    "remote": "47a462c5df4c3bf964566e56086a9a8c",
    "connector": "28d17cc82bca6e0d7c95f0069e48f832",
    "directors": "5cb14737e334b55156665e05ea928604",
    "class": "3da209c77506e51ab28de01d47638d76",
    "process": "c30c5ee679595e0bf697093f52eaff1b",
    "SDF": "c5ec58656893eee107bb7702f67924f3",
    "DE": "113c6eea9d18d11bb86196cfa57fa925",
    "SR": "a1f77ac19c57e5927e5320c03e39fc53",
    "PN": "f2c6b0ff78af9fb03427855c428fc7e5",
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_has_its_released_digest(name):
    assert fingerprint(MODELS[name]()) == RELEASED[name]


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="code differs between Pythons")
@pytest.mark.parametrize("name", WITH_CODE)
def test_a_users_own_actor_has_its_released_digest(name):
    assert fingerprint(WITH_CODE[name]()) == RELEASED[name]


def loaded(folder, domain):
    parts = [
        xml.director(domain),
        xml.entity("ramp", "actor.lib.Ramp", init="gain"),
        xml.recorder(),
        xml.connect("ramp.output", "out.input"),
    ]
    return pt.load(xml.save(folder, xml.model(*parts, gain=1)))


DOMAINS = ["SDF", "DE", "SR", "PN"]


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_loaded_model_has_its_released_digest(domain, tmp_path):
    assert fingerprint(loaded(tmp_path, domain)) == RELEASED[domain]
