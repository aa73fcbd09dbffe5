"""pandas is optional, and needed only to give results as frames."""

from typing import Any


def pandas_for(call: str) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError(f"{call} needs pandas: pip install pandas.") from None
    return pandas
