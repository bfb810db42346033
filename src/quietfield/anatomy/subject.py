"""What a result keeps of a FreeSurfer subject, so that it needs the folder no more."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from quietfield.anatomy.atlas import Place, subject_atlas
from quietfield.anatomy.mri import surface_to_scanner
from quietfield.base.arrays import Array
from quietfield.core.source import Source


@dataclass(frozen=True, eq=False)
class KeptSubject:
    """`to_scanner` starts from surface RAS. The rest is from the subject's `aparc+aseg`.

    `places` has an entry for each source. `parcels` has points of each area in the head frame.
    """

    name: str
    to_scanner: Array | None = None
    places: list[Place] | None = None
    parcels: dict[str, Array] | None = None


@lru_cache(maxsize=1)
def _to_scanner(path: Path, _modified: int) -> Array:
    return surface_to_scanner(path, freesurfer=True)


def read_subject(
    name: str, folder: Path, to_mri: Array, sources: Sequence[Source], with_parcels: bool
) -> KeptSubject:
    images = [folder / "mri" / f"{each}.mgz" for each in ("orig", "T1", "aparc+aseg")]
    first = next((path for path in images if path.is_file()), None)
    to_scanner = None if first is None else _to_scanner(first, first.stat().st_mtime_ns)
    if to_scanner is None or not images[-1].is_file():
        return KeptSubject(name, to_scanner)
    atlas = subject_atlas(images[-1], to_scanner @ to_mri)
    places = [atlas.place(source) for source in sources]
    return KeptSubject(name, to_scanner, places, atlas.parcels() if with_parcels else None)
