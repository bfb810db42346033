"""Opening files: one clear error for all that can go wrong, and what a FIF file holds."""

import gzip
import hashlib
import html
import itertools
import re
import shutil
import struct
import tempfile
import threading
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import mne

from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError
from quietfield.base.folders import listed
from quietfield.read.bids_names import entities
from quietfield.read.text import decode

_STDOUT = threading.RLock()
_FIF_START = struct.pack(">ii", 100, 31)
_BLOCK_START, _BLOCK_END, _COMMENT, _ASPECT_KIND = 104, 105, 206, 210  # tags
_EVOKED, _ASPECTS, _AVERAGE = 104, (105, 120), 100  # two kinds of block, and a kind of aspect
# The block that marks each kind of FIF file, in the order in which to look for them.
_FIF_KINDS = {
    102: "raw", 112: "raw", 119: "raw", 373: "epochs", 104: "evoked",
    352: "forward", 355: "covariance", 310: "bem", 361: "events",
}  # fmt: skip
_COMPANIONS = {
    ".set": (".fdt",), ".vhdr": (".eeg", ".vmrk", ".dat"), ".bin": (".txt",), ".data": (".head",),
    ".lay": (".dat",), ".eeg": (".21e", ".pnt", ".log"), ".avr": (".elp",),
    ".dat": (".dap", ".rs3", ".cef"), ".con": (".mrk", ".elp", ".hsp"),
    ".sqd": (".mrk", ".elp", ".hsp"), ".cdt": (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo"),
}  # fmt: skip
_PYTHON_ADVICE = re.compile(r"\w=|\bmne\.|\w\[['\"]|reader function|directly with|^Traceback")


@contextmanager
def quiet_mne() -> Iterator[None]:
    with mne.use_log_level("ERROR"):
        yield


@contextmanager
def reading(path: PathLike, what: str) -> Iterator[None]:
    """Turn whatever a reader raises into an error that names the file."""
    if not Path(path).exists():
        raise InputError(f"{path} does not exist. Check the path, which should lead to {what}.")
    try:
        with quiet_mne(), warnings.catch_warnings(), _without_printing(Path(path)):
            for noisy in (RuntimeWarning, FutureWarning):
                warnings.simplefilter("ignore", noisy)
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if package := _missing_package(error):
            raise InputError(
                f"Reading {path} needs the package {package}. Install it: pip install {package}"
            ) from error
        text = "" if isinstance(error, AttributeError) else str(error)  # it names only Python types
        sentences = re.split(r"\.\s+|\n", text.strip().rstrip("."))
        cause = ". ".join(each for each in sentences if not _PYTHON_ADVICE.search(each))
        raise InputError(
            f"Could not read {path} as {what}: "
            f"{cause[:300] or 'its content is not of that format'}. Check that it is whole, and "
            "that its companion files are in the same folder."
        ) from error


@contextmanager
def _without_printing(path: Path) -> Iterator[None]:
    """At each read, mffpy prints that a continuous recording has no categories."""
    if not any((each / "info.xml").is_file() for each in (path, path.parent)):
        yield
        return
    with _STDOUT, redirect_stdout(None):
        yield


def _missing_package(error: BaseException | None) -> str | None:
    """MNE reports a missing reader in words of its own, while it handles the failed import."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and error.name:
            return error.name.split(".")[0]
        if found := re.search(r"the module (\w+)\S* is needed", str(error)):
            return found[1]
        error = error.__context__
    return None


def beside(path: Path, name: str) -> Path | None:
    """The file of that name in the same folder, in any letter case."""
    if (exact := path.parent / name).exists():
        return exact
    return next((p for p in path.parent.iterdir() if p.name.lower() == name.lower()), None)


def link_or_copy(source: Path, target: Path) -> None:
    """Give a file a second name. On Windows, most users have no right to make a link."""
    try:
        target.symlink_to(source.absolute())
    except OSError:
        shutil.copyfile(source, target)


@contextmanager
def named(path: Path, name: str, needs: Iterable[str] = ()) -> Iterator[tuple[Path, bool]]:
    """The file under the name that its reader expects, and whether that name is temporary.

    Its companions, and the files that it `needs`, get the names that the reader expects.
    """
    needs = [*needs, *(Path(name).stem + end for end in _COMPANIONS.get(Path(name).suffix, ()))]
    links = {n: found for n in needs if (found := beside(path, n.replace("$b", path.stem)))}
    links[name] = path
    if all(Path(link).name == target.name for link, target in links.items()):
        yield path, False
        return
    with tempfile.TemporaryDirectory() as folder:
        companions = {each.name: each for each in with_companions(path) if each != path}
        for link, target in (companions | links).items():
            if link == Path(link).name and not (Path(folder) / link).exists():
                link_or_copy(target, Path(folder) / link)
        yield Path(folder) / name, True


@contextmanager
def folder_named(path: Path, name: str, strays: str) -> Iterator[tuple[Path, bool]]:
    """As `named`, for a folder, without the files of the pattern `strays`."""
    if path.name == name and not any(path.glob(strays)):
        yield path, False
        return
    with tempfile.TemporaryDirectory() as folder:
        (clean := Path(folder) / name).mkdir()
        for file in filter(Path.is_file, listed(path)):
            link_or_copy(file, clean / file.name)
        yield clean, True


@contextmanager
def fif_named(path: Path) -> Iterator[tuple[Path, bool]]:
    ending = ".fif.gz" if is_gzip(path) else ".fif"
    with named(path, path.name.removesuffix(ending) + ending) as found:
        yield found


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def fif_kind(path: Path) -> str | None:
    """What a FIF file holds, or None for any other file. A file that is cut short is refused."""
    if not _is_fif(path):
        return None
    seen = {blocks[-1] for blocks, _, _ in _fif_tags(path) if blocks}
    return next((kind for block, kind in _FIF_KINDS.items() if block in seen), "other")


def fif_average_names(path: Path) -> list[str]:
    """The names that MNE would give to a FIF file's averages, without reading its sensors."""
    names, kinds = list[str](), list[int | None]()
    for blocks, tag, content in _fif_tags(path, (_COMMENT, _ASPECT_KIND)) if _is_fif(path) else ():
        if tag == _BLOCK_START and _FIF_KINDS.get(blocks[-1]) in ("raw", "epochs"):
            return []
        if (tag, blocks[-1:]) == (_BLOCK_START, (_EVOKED,)):
            names.append("No comment")
            kinds.append(None)
        elif _EVOKED in blocks[-2:] and (blocks[-1] in _ASPECTS or blocks[-1] == _EVOKED):
            if tag == _ASPECT_KIND and kinds[-1] is None:
                kinds[-1] = int.from_bytes(content, "big")
            elif tag == _COMMENT and (kinds[-1] is None or blocks[-1] in _ASPECTS):
                text = content.decode("latin-1")
                names[-1] = html.unescape(text) if re.search(r"&#[0-9a-fA-F]{6};", text) else text
    return [name for name, kind in zip(names, kinds, strict=True) if kind == _AVERAGE]


def _is_fif(path: Path) -> bool:
    if not path.is_file():
        return False
    with gzip.open(path) if is_gzip(path) else path.open("rb") as file:
        return file.read(8) == _FIF_START


def _fif_tags(
    path: Path, wanted: Collection[int] = ()
) -> Iterator[tuple[tuple[int, ...], int, bytes]]:
    """Each block's start and each wanted tag: the blocks that it lies in, its kind and content."""
    blocks, visited = tuple[int, ...](), set()
    with gzip.open(path) if is_gzip(path) else path.open("rb") as file:
        at = 0
        while at not in visited and len(header := file.read(16)) == 16:
            visited.add(at)
            tag, _, size, following = struct.unpack(">iiii", header)
            if tag == _BLOCK_START:
                blocks = (*blocks, int.from_bytes(file.read(4), "big"))
                yield blocks, tag, b""
            elif tag == _BLOCK_END:
                blocks = blocks[:-1]
            elif tag in wanted:
                yield blocks, tag, file.read(min(max(size, 0), 2**20))
            if following < 0:  # the last tag; some whole files leave a block open
                return
            at = file.seek(following or at + 16 + max(size, 0))  # a tag added later leads back
    if blocks:
        raise InputError(f"{path} is truncated: it ends in the middle of a block. Copy it again.")


def with_companions(path: PathLike) -> list[Path]:
    """The file and those that readers open with it, or all that a folder holds."""
    path = Path(path)
    if path.is_dir():
        shape = filter(None, [ctf_head_shape(path)])
        return [*filter(Path.is_file, listed(path, "**/*")), *shape]
    if not path.is_file():
        return []
    others = [beside(path, path.stem + end) for end in _COMPANIONS.get(path.suffix.lower(), ())]
    if "," in path.name:
        others += [path.with_name("config"), path.with_name("hs_file")]
    if path.suffix == ".fif":
        others += _later_parts(path)
    if path.suffix.lower() == ".vhdr":
        others += stated_files(path).values()
    if path.suffix.lower() in (".con", ".sqd", ".raw"):
        others += kit_coregistration(path).values()
    return [each for each in dict.fromkeys((path, *others)) if each and each.is_file()]


def stated_files(header: Path) -> dict[str, Path]:
    """Those that a BrainVision header names and that are there. `$b` is the header's own name."""
    with header.open("rb") as file:
        text, _ = decode(file.read(2**16) + file.readline(2**16))
    names = map(str.strip, re.findall(r"^(?:Data|Marker)File[ \t]*=(.+)", text, re.M | re.I))
    found = {name: beside(header, name.replace("$b", header.stem)) for name in names if name}
    return {name: path for name, path in found.items() if path}


def _of_session(path: Path, pattern: str) -> Path | None:
    """The BIDS file that goes with a recording: the most specific, and `pre` before `post`."""
    own = entities(path).items()

    def stated(file: Path) -> set[tuple[str, str]]:
        """mne-bids writes the markers' run as `acq-run01`."""
        found = entities(file)
        if run := re.fullmatch(r"run0*(\d+)", found.pop("acq", "")):
            found["run"] = run[1]
        return set(found.items())

    shared = [file for file in listed(path.parent, pattern)[::-1] if stated(file) <= own]
    return max(shared, key=lambda file: len(stated(file)), default=None)


def kit_coregistration(path: Path) -> dict[str, Path]:
    """The files of markers, coils and head shape, under the recording's name or as in BIDS."""
    found = {}
    for key, pattern in (
        ("mrk", "sub-*_markers.*"), ("elp", "sub-*_acq-ELP_headshape.*"),
        ("hsp", "sub-*_acq-HSP_headshape.*"),
    ):  # fmt: skip
        if file := beside(path, f"{path.stem}.{key}") or _of_session(path, pattern):
            found[key] = file
    return found if len(found) == 3 else {}


def ctf_head_shape(folder: Path) -> Path | None:
    """BIDS keeps it outside the recording's folder."""
    return None if listed(folder, "*.pos") else _of_session(folder, "sub-*_headshape.pos")


def _later_parts(path: Path) -> Iterator[Path]:
    """The later parts of a split FIF file, named as by BIDS or by Neuromag."""
    split = re.fullmatch(r"(.*split-)(0*1)(\D.*)", path.name)
    for number in itertools.count(1):
        name = f"{path.stem}-{number}.fif"
        if split:
            name = f"{split[1]}{number + 1:0{len(split[2])}}{split[3]}"
        if not path.with_name(name).is_file():
            return
        yield path.with_name(name)


def content_hash(path: PathLike) -> str:
    state = hashlib.sha256()
    for part in with_companions(path):
        with part.open("rb") as file:
            while chunk := file.read(2**20):
                state.update(chunk)
    return state.hexdigest()
