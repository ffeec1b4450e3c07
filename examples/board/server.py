"""A board that follows its database, whoever writes to it.

python examples/board/server.py board.db
"""

import argparse
import json
from contextlib import closing, suppress
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import ariel

HERE = Path(__file__).parent
LANES = ("todo", "doing", "done")
CARDS = "select id, title from card where lane = ? order by moved desc, id desc limit 20"
PAGES = {"/": ("index.html", "text/html"), "/board.js": ("board.js", "text/javascript")}
WRITES = {
    "/add": "insert into card(title) values (:title)",
    "/move": "update card set lane = :lane, moved = unixepoch('subsec') where id = :id",
}
# Only a write shows that a browser has gone.
KEEP_ALIVE_SECONDS = 10


class Server(ThreadingHTTPServer):
    def __init__(self, database: Path, port: int) -> None:
        self.database = database
        with closing(self.connect()) as db:
            db.execute("pragma journal_mode = wal")
            db.load_rules((HERE / "schema.sql").read_text())
        super().__init__(("127.0.0.1", port), Handler)

    def connect(self) -> ariel.Connection:
        return ariel.connect(self.database, isolation_level=None)


class Handler(BaseHTTPRequestHandler):
    server: Server

    def do_GET(self) -> None:
        if self.path == "/events":
            with suppress(ConnectionError):
                self.follow()
        elif self.path in PAGES:
            name, kind = PAGES[self.path]
            self.reply(HTTPStatus.OK, kind, (HERE / name).read_text())
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def do_POST(self) -> None:
        # Another site's form cannot send this type.
        if self.path not in WRITES or self.headers.get_content_type() != "application/json":
            return self.send_error(HTTPStatus.NOT_FOUND)
        try:
            values = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))))
            with closing(self.server.connect()) as db:
                db.execute(WRITES[self.path], values)
        except ariel.Abort as refusal:
            self.reply(HTTPStatus.CONFLICT, "text/plain", refusal.message or str(refusal))
        except (ValueError, ariel.Error) as error:
            self.reply(HTTPStatus.BAD_REQUEST, "text/plain", str(error))
        else:
            self.reply(HTTPStatus.OK, "text/plain", "")

    def follow(self) -> None:
        """Send each lane's cards, and then its edits, for as long as the browser listens."""
        events: list[str] = []

        def queue(lane: str, change: ariel.Change) -> None:
            events.append(event("edits", {"lane": lane, "edits": change.edits}))

        self.reply(HTTPStatus.OK, "text/event-stream", "")
        with closing(self.server.connect()) as db:
            for lane in LANES:
                live = db.live(CARDS, [lane], partial(queue, lane))
                events.append(event("cards", {"lane": lane, "cards": live.rows}))
            while True:
                self.wfile.write(("".join(events) or ":\n\n").encode())
                events.clear()
                db.wait(KEEP_ALIVE_SECONDS)

    def reply(self, status: HTTPStatus, kind: str, body: str) -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.end_headers()
        self.wfile.write(body.encode())


def event(name: str, data: object) -> str:
    return f"event: {name}\ndata: {json.dumps(data, default=repr)}\n\n"


def main() -> None:
    parser = argparse.ArgumentParser(description="Serve a board that follows its database.")
    parser.add_argument("database", type=Path)
    parser.add_argument("--port", type=int, default=8000)
    arguments = parser.parse_args()
    with Server(arguments.database, arguments.port) as server, suppress(KeyboardInterrupt):
        print(f"http://127.0.0.1:{server.server_port}/", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    main()
