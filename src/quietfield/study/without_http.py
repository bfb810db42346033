"""Turns off Dask's HTTP servers, which listen without TLS even when there is no dashboard."""

from typing import Any

from distributed import WorkerPlugin


async def stop_http(node: Any) -> None:
    node.http_server.stop()


class WithoutHttp(WorkerPlugin):  # type: ignore[misc]
    """As a plugin, it also reaches a worker that is started again."""

    async def setup(self, worker: Any) -> None:
        await stop_http(worker)
