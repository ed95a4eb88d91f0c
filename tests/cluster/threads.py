"""Workers as threads, with messages that are pickled, delayed and shuffled.

A Ray worker takes seconds to start, so the many cases of the protocol are tried on these.
"""

import pickle
import queue
import random
import threading
import time

import anyio.to_thread

from ptasync.cluster.worker import serve


class Threads:
    """Takes the place of `RayTransport`."""

    longest_delay = 0.0

    def __init__(self, address, arrive, lose):
        self._receivers, self._lose = {0: arrive}, lose
        self._mail, self._dice = queue.Queue(), random.Random(0)
        self._threads, self.parts, self._dead = [], {}, set()

    async def launch(self, assignments):
        for worker, assignment in assignments:
            worker.node = "127.0.0.1"
            self._start(serve, pickle.loads(pickle.dumps(assignment)), self.send, self._opened)
        self._start(self._carry)

    def _start(self, work, *arguments):
        self._threads.append(threading.Thread(target=work, args=arguments, daemon=True))
        self._threads[-1].start()

    def _opened(self, part):
        self.parts[part.number], self._receivers[part.number] = part, part.arrive

    def send(self, receiver, message):
        if message.sender not in self._dead:
            due = time.monotonic() + self._dice.random() * self.longest_delay
            self._mail.put((due, receiver, pickle.dumps(message)))

    def kill(self, number):
        self._dead.add(number)
        self._lose(number, "it was killed.")

    def _carry(self):
        held = []
        while True:
            try:
                if (mail := self._mail.get(timeout=0.0005 if held else None)) is None:
                    return
                held.append(mail)
            except queue.Empty:
                pass
            for mail in [m for m in held if m[0] <= time.monotonic() and m[1] in self._receivers]:
                held.remove(mail)
                self._receivers[mail[1]](pickle.loads(mail[2]))

    async def close(self):
        self._mail.put(None)
        await anyio.to_thread.run_sync(self._join)

    def _join(self):
        for thread in self._threads:
            while thread.is_alive():
                for part in self.parts.values():
                    try:
                        part.engine.backend.call_from_thread(part.run.stop)
                    except RuntimeError:  # its loop has closed
                        continue
                thread.join(0.01)
