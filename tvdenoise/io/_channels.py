"""What a microscope's channels say of an image: their colours, and whether it shows fluorescence."""

import re
from collections.abc import Sequence

WHITE = "#FFFFFF"
PRIMARIES = ("#FF0000", "#00FF00", "#0000FF")
_TRANSMITTED = re.compile(
    r"bright|transm|phase|polari[sz]|dark.?field|oblique|\bh&e\b|(?<![a-z])(bf|dic|ph|tl|td|dia|trans|t-?pmt)(?![a-z])",
    re.IGNORECASE,
)
_DYES = re.compile(
    r"dapi|hoechst|[gyrcb]fp|fitc|tritc|cherry|tomato|scarlet|neon|alexa|atto|cy[2357]|texas|rhodamin|fluo|gcamp"
    r"|phalloidin|tracker|draq|sytox|venus|confocal|(?<![0-9])(405|488|555|561|568|594|640|647)(?![0-9])",
    re.IGNORECASE,
)


def colour_name(red: int, green: int, blue: int) -> str:
    return f"#{red:02X}{green:02X}{blue:02X}"


def colour_bytes(colour: str) -> bytes:
    return bytes.fromhex(colour.removeprefix("#"))


def channel_modality(names: Sequence[str], *, fluorescent: bool) -> str | None:
    """`fluorescent` is what the rest of the metadata suggests. The channels' names can overrule it."""
    if any(_DYES.search(name) for name in names):
        return "fluorescence"
    is_transmitted = bool(names) and all(_TRANSMITTED.search(name) for name in names)
    return "fluorescence" if fluorescent and not is_transmitted else None
