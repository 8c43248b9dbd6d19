"""Progress bars."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(
    is_shown: bool, task: str, unit: str, total: int | None
) -> Iterator[Callable[[int], object] | None]:
    """Gives a function that moves the bar on, or None if there is no bar."""
    if not is_shown:
        yield None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    with tqdm(total=total, desc=task, unit=unit) as bar:
        yield bar.update
