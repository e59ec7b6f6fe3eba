"""Files that appear whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def with_suffix(prefix: Path, suffix: str) -> Path:
    """`PREFIX.suffix`. Unlike `Path.with_suffix`, this keeps dots in the prefix."""
    return prefix.with_name(f"{prefix.name}.{suffix}")


@contextmanager
def published(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it to `path` if the block succeeds."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")
    try:
        yield temporary
        with temporary.open("rb") as file:
            os.fsync(file.fileno())  # or a node that fails could leave the new name on no data
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
