"""Finished runs on disk.

The cache is one SQLite file, `runs.sqlite`, with `user_version` 1. Its table `runs` maps a `key`,
`<digest of the settings>/<size>/<run>/<digest of the cohort and the libraries' versions>`, to
`records`: JSON with one object for each point of one estimand, holding the result columns of
`study.runs`.
"""

import json
import os
import sqlite3
from collections.abc import Mapping
from pathlib import Path
from typing import Any

Records = list[dict[str, Any]]

_FORMAT = 1
# Raise this whenever a change moves any simulated or estimated number, or any warning, so
# that cached runs are computed anew. A test on a stored cache notices such a change.
RESULTS_REVISION = 6


class RunCache:
    """Records by key, in a database that a kill at any moment leaves whole."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self._path = ":memory:" if folder is None else str(Path(folder) / "runs.sqlite")
        self._database = sqlite3.connect(":memory:")
        try:
            if folder is not None:
                self.close()
                Path(folder).mkdir(parents=True, exist_ok=True)
                self._database = sqlite3.connect(self._path, timeout=60)
            (version,) = self._database.execute("PRAGMA user_version").fetchone()
            if version > _FORMAT:
                raise sqlite3.DatabaseError("a later version of this package wrote it")
            # An existing cache is not written to here, so that a read-only one can be read.
            if not self._database.execute("PRAGMA table_info(runs)").fetchall():
                self._database.executescript(
                    "CREATE TABLE IF NOT EXISTS runs (key TEXT PRIMARY KEY, records TEXT NOT NULL);"
                    f"PRAGMA user_version = {_FORMAT};"
                )
        except (sqlite3.DatabaseError, OSError) as error:
            self.close()
            raise ValueError(
                f"The study cache {self._path} cannot be used: {error}. It has been left as it "
                "is. Choose another `cache` folder."
            ) from error

    def starting_with(self, prefix: str) -> dict[str, Records]:
        """Return the finished runs whose keys start with `prefix`, by the rest of the key."""
        query = "SELECT key, records FROM runs WHERE key >= ? AND key < ?"
        try:
            rows = self._database.execute(query, (prefix, prefix + "~"))
            return {key.removeprefix(prefix): json.loads(records) for key, records in rows}
        except (sqlite3.DatabaseError, ValueError, TypeError) as error:
            raise ValueError(
                f"The study cache {self._path} is damaged: {error}. Restore it from a copy, or "
                "choose another `cache` folder to compute its runs anew."
            ) from error

    def put(self, runs: Mapping[str, Records]) -> None:
        """Store finished runs, all or none."""
        if not runs:
            return
        rows = [(key, json.dumps(records)) for key, records in runs.items()]
        try:
            with self._database:
                self._database.executemany("INSERT OR REPLACE INTO runs VALUES (?, ?)", rows)
        except sqlite3.DatabaseError as error:
            raise OSError(
                f"New runs cannot be written to the study cache {self._path}: {error}. The runs "
                "already stored there are safe. Free some disk space or make the file writable, "
                "and run the study again to resume."
            ) from error

    def close(self) -> None:
        """Release the file."""
        self._database.close()
