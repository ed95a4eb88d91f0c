import runpy
from pathlib import Path

import anyio

import ptasync as pt
from ptasync.io import Inlet, Message, MqttPublish, MqttSubscribe, Outlet
from tests.io.peers import HOST, running, take
from tests.io.test_mqtt import broker  # noqa: F401

SCRIPT = Path(__file__).parent.parent / "examples" / "thermostat_service.py"


def build(*where):
    return runpy.run_path(str(SCRIPT))["build"](*where)


def test_the_simulated_room_raises_each_alarm_when_it_should(backend, capsys):
    result = pt.run(build(), backend=backend, seed=1)
    lines = [line.split(maxsplit=2) for line in capsys.readouterr().out.splitlines()]
    alarms = [(float(time), text.split()[1]) for time, _, text in lines if "ALARM" in text]
    assert alarms == [(200.5, "bad"), (540, "colder"), (600, "colder"), (925.5, "no")]
    orders = [text for _, _, text in lines if text.startswith("heater")]
    assert orders == ["heater on", "heater off"] * 5
    assert result.snapshot.tasks["parse"].failures == 1


async def test_it_controls_a_room_through_a_broker(broker):  # noqa: F811
    broker.start()
    model, readings, heard = build(HOST, broker.port), Inlet(), Outlet()
    orders = MqttSubscribe(["thermostat/heater", "thermostat/alarm"], addressed=True, **broker.at)
    with anyio.fail_after(30):
        async with (
            running(orders, heard),
            running(readings, MqttPublish("thermostat/temperature", **broker.at)),
            pt.start(model, realtime=True),
        ):
            await orders.connected()
            await model["sensors"].connected()
            for reading, answer in [
                ("18.2", Message("1", "thermostat/heater")),
                ("nan", Message("bad reading 'nan'", "thermostat/alarm")),
                ("21.5", Message("0", "thermostat/heater")),
            ]:
                await readings.send(reading)
                assert await take(heard, 1) == [answer]
