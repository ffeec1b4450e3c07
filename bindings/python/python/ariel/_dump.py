"""A database as SQL. Its rules are rows of the ``ariel_*`` tables, and so come along."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

from . import _native


def quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def dump(connection: _native.Connection, pattern: str | None) -> Iterator[str]:
    def query(sql: str, *parameters: Any) -> _native.Cursor:
        return _native.Cursor(connection).execute(sql, parameters)

    def objects(condition: str) -> list[tuple[str, str]]:
        where = "sql not null and (?1 is null or name like ?1)"
        return query(
            f"select name, sql from sqlite_master where {where} and {condition}", pattern
        ).fetchall()

    def as_stored(sql: str) -> _native.Cursor:
        """Start a query that shows a stale view as it is.

        Catching up would change tables that are dumped already. The pragma turns that off, and
        matters only as a query starts, so it is never on while the generator is suspended.
        """
        if not has_rules or query("pragma writable_schema").fetchall() == [(1,)]:
            return query(sql)
        query("pragma writable_schema = on")
        try:
            return query(sql)
        finally:
            query("pragma writable_schema = off")

    def rows(table: str) -> Iterator[str]:
        names = [column[1] for column in query(f"pragma table_info({quote(table)})")]
        values = " || ',' || ".join(f"quote({quote(name)})" for name in names)
        for (row,) in as_stored(f"select {values} from {quote(table)}"):
            yield f"INSERT INTO {quote(table)} VALUES({row});"

    has_rules = bool(query("select 1 from sqlite_master where name = 'ariel_rule'").fetchall())
    if sys.version_info >= (3, 13) and query("pragma foreign_key_check").fetchone():
        yield "PRAGMA foreign_keys=OFF;"
    yield "BEGIN TRANSACTION;"
    tables = objects("type = 'table' order by name")
    edits_schema = False
    for name, sql in tables:
        if name == "sqlite_stat1":
            yield 'ANALYZE "sqlite_master";'
        elif name.startswith("sqlite_"):
            continue
        elif sql.startswith("CREATE VIRTUAL TABLE"):
            # Creating it would make the tables that hold its rows, which are dumped too.
            if not edits_schema:
                yield "PRAGMA writable_schema=ON;"
            edits_schema = True
            yield (
                "INSERT INTO sqlite_master(type,name,tbl_name,rootpage,sql)"
                f"VALUES('table',{_literal(name)},{_literal(name)},0,{_literal(sql)});"
            )
            continue
        else:
            yield f"{sql};"
        yield from rows(name)
    for _, sql in objects("type in ('index', 'trigger', 'view')"):
        yield f"{sql};"
    if edits_schema:
        yield "PRAGMA writable_schema=OFF;"
    if any(name == "sqlite_sequence" for name, _ in tables):
        yield 'DELETE FROM "sqlite_sequence";'
        yield from rows("sqlite_sequence")
    yield "COMMIT;"
