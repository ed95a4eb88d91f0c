"""Connectors to the outside world."""

from ptasync.io.csv_files import ReadCSV, WriteCSV
from ptasync.io.host import Inlet, Outlet
from ptasync.io.json_lines import ReadJSONLines, WriteJSONLines
from ptasync.io.message import Message
from ptasync.io.mqtt import MqttPublish, MqttSubscribe
from ptasync.io.reading import ReadLines
from ptasync.io.tcp import TcpClient, TcpServer
from ptasync.io.writing import WriteLines

__all__ = [
    "Inlet",
    "Message",
    "MqttPublish",
    "MqttSubscribe",
    "Outlet",
    "ReadCSV",
    "ReadJSONLines",
    "ReadLines",
    "TcpClient",
    "TcpServer",
    "WriteCSV",
    "WriteJSONLines",
    "WriteLines",
]
