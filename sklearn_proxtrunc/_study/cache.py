"""Finished runs on disk; docs/studies.md describes the format."""

import json
import os
import sqlite3
from collections.abc import Mapping
from pathlib import Path
from typing import Any

Records = list[dict[str, Any]]

_FORMAT = 1
# Raise this whenever a change moves any simulated or estimated number, so that
# cached runs are computed anew. A test on a stored cache notices such a change.
RESULTS_REVISION = 1


class RunCache:
    """Records by key, in a database that a kill at any moment leaves whole."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        path = ":memory:"
        if folder is not None:
            Path(folder).mkdir(parents=True, exist_ok=True)
            path = str(Path(folder) / "runs.sqlite")
        self._database = sqlite3.connect(path, timeout=60)
        try:
            (version,) = self._database.execute("PRAGMA user_version").fetchone()
            if version > _FORMAT:
                raise sqlite3.DatabaseError("a later version of this package wrote it")
            self._database.executescript(
                "CREATE TABLE IF NOT EXISTS runs (key TEXT PRIMARY KEY, records TEXT NOT NULL);"
                f"PRAGMA user_version = {_FORMAT};"
            )
        except sqlite3.DatabaseError as error:
            self.close()
            raise ValueError(
                f"The study cache {path} cannot be used: {error}. Choose another `cache` folder."
            ) from error

    def get(self, key: str) -> Records | None:
        """Return a run's records, if it has finished."""
        row = self._database.execute("SELECT records FROM runs WHERE key = ?", (key,)).fetchone()
        return None if row is None else list(json.loads(row[0]))

    def put(self, runs: Mapping[str, Records]) -> None:
        """Store finished runs, all or none."""
        with self._database:
            rows = [(key, json.dumps(records)) for key, records in runs.items()]
            self._database.executemany("INSERT OR REPLACE INTO runs VALUES (?, ?)", rows)

    def close(self) -> None:
        """Release the file."""
        self._database.close()
