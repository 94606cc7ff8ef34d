"""Turns an exception into the text that the modeller reads."""

from __future__ import annotations

import re
import traceback

_FRAME = re.compile(r'^  File "(.*)", line (\d+), in .*\n(?:    .*\n)*', re.MULTILINE)
_OURS = re.compile(r"^<gefunc-py |[/\\]gefunc_py[/\\]callbacks[/\\]\w+\.py$")
_MOST_BYTES = 3600  # within GF_REASON_BYTES, with room for the front's own words


def is_a(error: BaseException, name: str) -> bool:
    """Test an exception's class by name, since the library and an installed package each have a copy."""
    return any(kind.__name__ == name for kind in type(error).__mro__)


def explain(error: BaseException, culprit: str, lines: dict[str, dict[str, str]]) -> str:
    """Format an exception: its message first, as a host may cut the text, then the build's source lines."""
    if is_a(error, "GefuncError"):
        return str(error)

    def frame(match: re.Match[str]) -> str:
        if _OURS.search(match[1]):
            return ""
        source = lines.get(match[1], {}).get(match[2])
        if source is None:
            return re.sub(r"(?m)^ +[~^]+\n", "", match[0])
        return match[0].partition("\n")[0] + (f"\n    {source}\n" if source else "\n")

    text = getattr(error, "gefunc_traceback", None) or "".join(traceback.format_exception(error))
    summary = _FRAME.split(text)[-1].strip().partition("\n")[0][:300]
    whole = _FRAME.sub(frame, text).rstrip().encode(errors="replace")
    hint = getattr(error, "gefunc_hint", "")
    if len(whole) > (room := _MOST_BYTES - len((summary + hint).encode(errors="replace"))):
        whole = (
            whole[: room // 2].rpartition(b"\n")[0] + b"\n  ...\n" + whole[-room // 2 :].partition(b"\n")[2]
        )
    return f"{culprit} raised {summary}\n{whole.decode(errors='replace')}\n{hint}".rstrip()
