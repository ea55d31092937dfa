import asyncio
import json
import socket
import subprocess
import sys

import aiohttp
import pytest
from yarl import URL

from jcseg_jax import InputError
from jcseg_jax.paint.server import MAX_REQUEST_BYTES, Server, listen


@pytest.fixture
def visit(opened):
    """Runs a coroutine with a client, the server's address and its token."""

    async def serving(visitor):
        with listen(0) as listener:
            assert listener.getsockname()[0] == "127.0.0.1"
            server, ended, up = Server(opened().painter, listener), asyncio.Event(), asyncio.Event()
            task = asyncio.create_task(server.serve(ended, up.set))
            await up.wait()
            try:
                async with aiohttp.ClientSession() as client:
                    address = URL(server.address)
                    await visitor(client, str(address.origin()), address.query["token"])
            finally:
                ended.set()
                await task

    return lambda visitor: asyncio.run(serving(visitor))


def head_of(frame):
    return json.loads(frame[4 : 4 + int.from_bytes(frame[:4], "little")])


def test_only_the_token_on_its_own_host_and_origin_gets_in(visit):
    async def visitor(client, home, token):
        async def status(path, **headers):
            async with client.get(URL(home + path, encoded=True), headers=headers) as response:
                return response.status

        for path in (f"/?token={token}", f"/{token}/app.js"):
            assert await status(path) == await status(path, Host="localhost:9") == 200
            assert await status(path.replace(token, token[:-1])) == 403
            for host in ("painter.example", "127.0.0.1.example", "localhost:1@painter.example"):
                assert await status(path, Host=host) == 403
            for origin in ("http://painter.example", "null", "http://127.0.0.1:1"):
                assert await status(path, Origin=origin) == 403
        assert await status("/") == await status("/?token=%C3%A9") == 403
        for name in ("0.png", "..%2Fserver.py", "../../server.py", "types.d.ts"):
            assert await status(f"/{token}/{name}") in (403, 404)
        for path, origin in ((f"/{token}", "http://painter.example"), ("/guess", home)):
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await client.ws_connect(f"{home}{path}/socket", origin=origin)

    visit(visitor)


def test_malformed_requests_get_an_error_and_large_ones_are_cut_off(visit):
    async def visitor(client, home, token):
        link = await client.ws_connect(f"{home}/{token}/socket", origin=home)
        odd = ['{"id": 1, "method": "state", "arguments": 3}', '{"id": 1, "method": []}']
        for text in ("", "[]", "{}", '{"id": 1e999}', "[" * 100_000, *odd):
            await link.send_str(text)
            assert head_of(await link.receive_bytes())["error"]["kind"] == "refused"
        await link.send_json({"id": 7, "method": "image", "arguments": {"image": 0}})
        head = head_of(frame := await link.receive_bytes())
        assert head["id"] == 7 and frame[-head["sizes"][0] :].startswith(b"\x89PNG")
        try:
            await link.send_str(" " * (MAX_REQUEST_BYTES + 1))
        except ConnectionError:
            return
        assert (await link.receive()).type != aiohttp.WSMsgType.BINARY

    visit(visitor)


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="in use"):
        listen(taken.getsockname()[1])


def test_the_page_is_served_without_waiting_for_jax():
    script = "import sys, jcseg_jax.paint.opening, jcseg_jax.paint.server; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "aiohttp" in modules and not {"jax", "numba"} & set(modules)
