"""A campaign's events in SQLite, as `docs/file-format.md` defines them.

Each change is one short transaction, which is all that makes several processes take turns.
"""

import json
import secrets
import sqlite3
import threading
import time
import weakref
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from jaxmfgp._campaign.ledger import Event, Ledger
from jaxmfgp._migrations.campaigns import migrated_event

FORMAT_VERSION = 2
FILE_NAME = "campaign.sqlite"
_APPLICATION_ID = int.from_bytes(b"jmfg")
_PATIENCE = 120  # seconds to wait for another process's transaction
_DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")


class Store:
    """Without a folder, the same database is held in memory. Threads may share a store."""

    def __init__(self, folder: Path | None) -> None:
        self.folder, self._ledger, self._count = folder, Ledger(), 0
        self._file = ":memory:" if folder is None else folder.resolve() / FILE_NAME
        self._lock, self._own_runners = threading.RLock(), set[str]()
        with self._explained():
            self._db = sqlite3.connect(
                self._file, timeout=_PATIENCE, isolation_level=None, check_same_thread=False
            )
            weakref.finalize(self, self._db.close)
            # Without EXTRA, a power cut could bring back the journal, and so undo a commit.
            self._db.executescript("PRAGMA synchronous = EXTRA; PRAGMA fullfsync = ON")
            self._version = self._checked_version()

    def read(self) -> Ledger:
        """The ledger, with all that any process has recorded by now."""
        with self._lock, self._explained():
            query = "SELECT number, checksum, event FROM events WHERE number >= ? ORDER BY number"
            for number, checksum, text in self._db.execute(query, [self._count]).fetchall():
                if number != self._count or checksum != zlib.crc32(str(text).encode()):
                    raise self._damaged(f"event {self._count} is not as it was written")
                self._ledger.apply(migrated_event(json.loads(text)))
                self._count += 1
            return self._ledger

    def change(self, decide: Callable[[Ledger], Sequence[Event]]) -> list[Event]:
        """Record the events that `decide` gives for the latest ledger: all of them, or none."""
        with self._lock, self._explained(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            events = [*decide(self.read())]
            for number, text in enumerate(map(json.dumps, events), self._count):
                row = number, time.time(), zlib.crc32(text.encode()), text
                self._db.execute("INSERT INTO events VALUES (?, ?, ?, ?)", row)
            if events and self._version < FORMAT_VERSION:  # an earlier release would misread them
                self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        return events

    @contextmanager
    def as_runner(self) -> Iterator[str]:
        """A name under which to take runs, which `is_alive` until this ends or its process dies.

        The runner keeps a transaction open on an empty database of its own. That holds up nobody,
        and the operating system ends it with the process, so no stale lock can be left behind.
        """
        name = secrets.token_hex(8)
        with self._explained(), closing(self._locked(name)):
            self._own_runners.add(name)
            try:
                yield name
            finally:
                self._own_runners.remove(name)
        self.is_alive(name)  # which removes its file

    def is_alive(self, runner: str) -> bool:
        if self.folder is None or runner in self._own_runners or not runner.isalnum():
            return runner in self._own_runners
        try:
            self._locked(runner).close()
        except sqlite3.OperationalError:
            return True
        self._lock_file(runner).unlink(missing_ok=True)
        return False

    def _lock_file(self, runner: str) -> Path:
        return Path(self._file).with_name(f"runner-{runner}.lock")

    def _locked(self, runner: str) -> sqlite3.Connection:
        file = ":memory:" if self.folder is None else self._lock_file(runner)
        connection = sqlite3.connect(file, timeout=0, isolation_level=None)
        try:
            connection.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    def _checked_version(self) -> int:
        """An empty database becomes a campaign's. Any other is only read, and so stays as it is."""
        tables, application, version = self._db.execute(
            "SELECT (SELECT count(*) FROM sqlite_master), * "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if not tables:
            self._db.executescript(
                "BEGIN IMMEDIATE; CREATE TABLE IF NOT EXISTS events "
                "(number INTEGER PRIMARY KEY, time REAL, checksum INTEGER, event TEXT); "
                f"PRAGMA application_id = {_APPLICATION_ID}; "
                f"PRAGMA user_version = {FORMAT_VERSION}; COMMIT"
            )
        elif application != _APPLICATION_ID:
            raise self._damaged("it is another program's database")
        elif version > FORMAT_VERSION:
            raise ValueError(
                f"{self._file} has format version {version}, newer than {FORMAT_VERSION}, the "
                "last that this release reads; upgrade jaxmfgp."
            )
        elif (verdict := self._db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise self._damaged(verdict.splitlines()[-1])
        return int(self._db.execute("PRAGMA user_version").fetchone()[0])

    def _damaged(self, reason: object) -> ValueError:
        return ValueError(
            f"{self._file} is not a campaign, or is damaged ({reason}). It was left as it is; "
            "restore a copy, or start a campaign at another path and add the runs to it."
        )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorname", "SQLITE_ERROR").startswith(_DAMAGE):
                raise self._damaged(error) from None
            raise OSError(
                f"Cannot use {self._file} ({error}), so the last change was not saved. All earlier "
                "ones are safe; free some space or check the permissions, and repeat it."
            ) from None
