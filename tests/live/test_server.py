"""The guards, the handle and the workers, against servers that the tests start on 127.0.0.1."""

import asyncio
import http.client
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from urllib.parse import urlsplit

import pytest
from tornado.httpclient import HTTPClientError, HTTPRequest
from tornado.websocket import websocket_connect

import kermack as km
from kermack.live import server, session, worker
from kermack.live.api import _opening
from kermack.live.opening import Opening


def get(page, path="/", *, token=None, method="GET", **headers):
    url = urlsplit(page.url)
    connection = http.client.HTTPConnection("127.0.0.1", url.port, timeout=60)
    try:
        connection.request(method, f"{path}?{url.query if token is None else token}", headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode(), response.headers
    finally:
        connection.close()


async def connect(page, *, token=None, **headers):
    url = urlsplit(page.url)
    address = f"ws://{url.netloc}/socket?{url.query if token is None else token}"
    return await websocket_connect(HTTPRequest(address, headers=headers, connect_timeout=60, request_timeout=60))


def send(link, id, kind, text, **more):
    link.write_message(json.dumps({"id": id, "kind": kind, "origin": 0, "text": text, "edition": id, **more}))


async def until(link, id, *kinds):
    """All replies up to the first of these kinds to that request."""
    replies = []
    while not replies or replies[-1]["id"] != id or replies[-1]["kind"] not in (*kinds, "done"):
        replies.append(json.loads(await link.read_message()))
    return replies


def ask(page, kind, text, **more):
    async def talk():
        link = await connect(page)
        send(link, 1, kind, text, **more)
        replies = await until(link, 1, kind, "error")
        link.close()
        return replies[-1]

    return asyncio.run(talk())


def test_it_listens_on_the_loopback_address_only():
    listeners = server.Server(Opening("x", "", None), 0, 1, 1)._listeners
    assert [each.getsockname()[0] for each in listeners] == ["127.0.0.1"]
    listeners[0].close()


@pytest.mark.smoke
def test_the_page_names_only_files_that_it_serves_itself(served):
    status, page, headers = get(served)
    named = [each for each in re.findall(r'(?:src|href)="([^"]*)"', page) if each != "data:,"]
    assert status == 200 and "A herd" in page and any("bokeh" in each for each in named)
    assert [get(served, "/" + each.partition("?")[0])[0] for each in named] == [200] * len(named)
    assert "default-src 'none'; script-src 'self';" in headers["Content-Security-Policy"]
    assert headers["Referrer-Policy"] == "no-referrer" and "Set-Cookie" not in headers


@pytest.mark.parametrize("path", ["/", "/page.js", "/bokeh.js", "/socket", "/nothing"])
def test_every_path_needs_the_token_and_its_own_host_and_origin(served, path):
    url = urlsplit(served.url)
    refused = [{"token": each} for each in ("", "token=", "token=%ff", url.query[:-1], url.query + "x")]
    refused += [{"Host": each} for each in (f"other.example:{url.port}", "127.0.0.1", f"127.0.0.1:{url.port + 1}")]
    refused += [{"Origin": each} for each in ("http://other.example", "null", "http://127.0.0.1:1")]
    for each in refused:
        status, body, _ = get(served, path, **each)
        assert status == 403 and url.query.partition("=")[2] not in body and "herd" not in body, each
    assert get(served, path, Host=f"localhost:{url.port}")[0] != 403


@pytest.mark.parametrize(
    "wrong",
    [{"token": ""}, {"Origin": "http://other.example"}, {"Host": "other.example", "Origin": "http://other.example"}],
)
def test_so_does_the_websocket(served, wrong):
    with pytest.raises(HTTPClientError, match="403"):
        asyncio.run(connect(served, **wrong))


@pytest.mark.parametrize("path", ["/herd.epi", "/../server.py", "/%2e%2e/server.py", "/page.html"])
def test_no_other_file_is_served(served, path):
    assert get(served, path)[0] == 404
    assert get(served, path, method="PUT")[0] == 405


@pytest.mark.slow
def test_text_reads_its_own_folder_and_no_other(served, herd):
    def reading(name, **more):
        return ask(served, "model", herd.read_text().replace("@ beta", f'@ steps("{name}")'), **more)

    assert reading("rates.csv")["kind"] == "model"
    for reply in (reading("../private.csv"), reading("../private.csv", folder=str(herd.parents[1]))):
        assert "outside the model's folder" in reply["text"] and reply["line"] == 9
    assert "no such file" in reading("rates.csv", origin=1)["text"]  # a catalogue model's folder is the catalogue


@pytest.mark.slow
@pytest.mark.parametrize("bad", ["no JSON", "[]", '{"kind": "x"}', '{"kind": "model", "id": 1, "origin": -1}'])
def test_a_message_that_is_no_request_ends_only_its_own_connection(served, herd, bad):
    async def talk():
        link = await connect(served)
        link.write_message(bad)
        return await link.read_message(), link.close_code

    assert asyncio.run(talk()) == (None, 1003)
    assert ask(served, "model", herd.read_text())["title"] == "A herd"


@pytest.mark.slow
def test_stale_work_is_interrupted_and_heavy_work_is_ended(herd, endless, monkeypatch):
    """With no end to the grace, only an interrupt can free the worker, and it is then the same process."""
    monkeypatch.setattr(worker, "_GRACE_SECONDS", 1e9)
    text, job = herd.read_text(), {"id": 1, "kind": "curves", "folder": None, "edition": 1, "name": "x"}

    async def work():
        one, replies = worker.Worker(), []

        def run(text, seconds=1e9):
            return one.run(job | {"text": text}, seconds, lambda line: replies.append(json.loads(line)), lambda _: None)

        try:
            assert await run(text)
            first, stale = await one.start(), asyncio.create_task(run(endless))
            await asyncio.sleep(2)
            assert stale.cancel()
            assert await run(text) and await one.start() is first
            with pytest.raises(worker.TooHeavy, match=r"stopped after 0\.5 seconds"):
                await run(endless, 0.5)
            assert first.returncode is not None
            doomed = asyncio.create_task(run(endless))
            await asyncio.sleep(0.1)
            (await one.start()).kill()
            with pytest.raises(worker.TooHeavy, match="its process ended"):
                await doomed
        finally:
            await one.close()
        return [each["kind"] for each in replies]

    assert asyncio.run(work()) == ["curves", "curves"]


@pytest.mark.slow
def test_a_heavy_model_says_so_and_the_next_is_answered(served, herd, endless, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(session.JOBS, "curves", ("quick", 0.5, "Try less."))
        said = ask(served, "curves", endless)["text"]
    assert said == "This is too heavy for the live page: it was stopped after 0.5 seconds. Try less."
    assert ask(served, "curves", herd.read_text())["until"] == 100


@pytest.mark.slow
def test_no_worker_outlives_the_last_page_or_the_server(herd, monkeypatch):
    started, start = [], asyncio.create_subprocess_exec

    async def record(*command, **options):
        started.append(await start(*command, **options))
        return started[-1]

    monkeypatch.setattr(asyncio, "create_subprocess_exec", record)
    monkeypatch.setattr(server, "_IDLE_SECONDS", 0.1)
    with km.explore(herd) as page:
        assert ask(page, "model", herd.read_text())["title"] == "A herd"
        deadline = time.monotonic() + 60
        while any(each.returncode is None for each in started):
            assert time.monotonic() < deadline
            time.sleep(0.05)
        monkeypatch.setattr(server, "_IDLE_SECONDS", 1e9)
        assert ask(page, "model", herd.read_text())["title"] == "A herd"
        assert [each.returncode is None for each in started] == [False, False, True, True]
    assert all(each.returncode is not None for each in started)


def test_the_handle_shows_itself_and_frees_its_port():
    with km.explore(km.load("sir").set(beta=0.4321)) as page, km.explore() as other:
        assert "0.4321" in get(page)[1] and f'<iframe src="{page.url}"' in page._repr_html_() and page.url in repr(page)
        assert get(other, token=urlsplit(page.url).query)[0] == 403
        with pytest.raises(km.ModelError, match="Cannot serve on port"):
            km.explore(port=urlsplit(page.url).port)
    page.stop()
    assert "stopped" in repr(page) and "iframe" not in page._repr_html_()
    with socket.socket() as again:
        again.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        again.bind(("127.0.0.1", urlsplit(page.url).port))
        again.listen()


def test_the_folder_is_that_of_the_models_file(herd, monkeypatch):
    monkeypatch.chdir(herd.parent)
    assert _opening("herd.epi").folder == _opening(km.load(herd)).folder == herd.parent.resolve()
    assert _opening(km.parse(herd.read_text().replace("@ beta", '@ steps("rates.csv")'))).folder is None
    with pytest.raises(km.ModelError, match="not int"):
        km.explore(3)


def test_without_the_extra_it_says_how_to_install_it(monkeypatch, cli):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    done = cli("explore")
    assert done.status == 2 and "kermack[explore]" in done.err


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="Ctrl-C cannot be sent to one process")
def test_the_command_serves_until_ctrl_c():
    command = [sys.executable, "-m", "kermack", "explore", "seir", "--no-browser", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            page = type("Page", (), json.loads(process.stdout.readline()))
            assert get(page)[0] == 200
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60) == (b"", b"") and process.returncode == 0
        finally:
            process.kill()
