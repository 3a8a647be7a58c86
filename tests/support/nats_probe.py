"""Looking at, and writing to, a server's broker from a test."""

import asyncio
import contextlib
import json
import threading

import nats


class NatsProbe:
    """A connection on a thread of its own. `seen` has the subject and data of what it heard."""

    def __init__(self, server, *subjects):
        self._where = server.get("/connection")
        self._subjects = subjects
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self.seen = []

    def __enter__(self):
        self._thread.start()
        self._call(self._connect())
        return self

    def __exit__(self, *exc):
        with contextlib.suppress(Exception):
            self._call(self._client.close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def request(self, subject, data=b"", headers=None):
        reply = self._call(self._client.request(subject, data, 10, headers=headers))
        return json.loads(reply.data)

    def stream(self):
        return self.request("$JS.API.STREAM.INFO.SYNTHORG_TASKS")

    def heard(self, prefix):
        return [data for subject, data in self.seen if subject.startswith(prefix)]

    async def _connect(self):
        async def keep(message):
            self.seen.append((message.subject, message.data))

        self._client = await nats.connect(self._where["nats_url"], token=self._where["nats_token"])
        for subject in self._subjects:
            await self._client.subscribe(subject, cb=keep)
        await asyncio.sleep(0)
        await self._client.flush()
        await self._client.flush()

    def _call(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(30)
