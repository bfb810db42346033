"""Formats that cannot be read: what each is called, and how to convert its data."""

from pathlib import Path

from quietfield.base.errors import InputError
from quietfield.read.matlab import Struct

_EXPORT = "Export the data as EDF, BrainVision or an EEGLAB .set file."
_IMPORT = "Import it into EEGLAB or FieldTrip, and save it there as a .set or .mat file."
_ARRAY = (
    "It does not state the sampling rate, the unit and the channels' types. Add them with "
    "MNE-Python's RawArray or EvokedArray, and save that as FIF."
)
_SOURCES = "Give the recording of the sensors."

# A format's endings, its name, and the remedy.
_FORMATS = (
    (".avg", "a Neuroscan average", _IMPORT),
    (".xdf .xdfz", "a Lab Streaming Layer (XDF) recording", _IMPORT),
    (".trc", "a Micromed recording", _EXPORT),
    (".e", "a Natus Nicolet recording", _EXPORT),
    (".erd", "a Natus XLTEK recording", _EXPORT),
    (".sef .ep .eph", "a Cartool file", _EXPORT),
    (".besa .foc .fsg", "one of BESA's binary files", "Export it from BESA as EDF, .avr or .mul."),
    (".smr .smrx", "a Spike2 recording", _EXPORT),
    (".acq", "a Biopac recording", _EXPORT),
    (".poly5", "a TMSi recording", _IMPORT),
    (".easy", "a Neuroelectrics text file", "Give the .nedf or .edf file of that recording."),
    (".m00", "a Nihon Kohden text export", "Give the .EEG file of that recording."),
    (".ncs", "a Neuralynx channel", _IMPORT),
    (".nwb", "a Neurodata Without Borders file", _EXPORT),
    (".h5 .hdf5", "an HDF5 file", _EXPORT),
    (".study", "an EEGLAB study", "Give its data sets, the .set files."),
    (
        ".bdf",
        "not a BioSemi file, and may be ERPLAB's bin descriptor file",
        "Give the .set or .erp.",
    ),
    (".csv .tsv .xls .xlsx .ods", "a table", _ARRAY),
    (".npy .npz .pkl .pickle", "a file of Python arrays", _ARRAY),
    (".nii .nii.gz .mgz .dcm", "an MRI", _SOURCES),
    (".stc .dip", "a source estimate", _SOURCES),
    (".zip .7z .rar .tar .tgz .gz", "an archive", "Unpack it, and give the recording in it."),
)
# A variable of a MATLAB file, what kind of file has it, and the remedy.
_STRUCTURES = (
    ("D", "SPM's M/EEG data", "Convert them with spm2fieldtrip, and save the result."),
    ("F", "Brainstorm's data", "Export them from Brainstorm as a FieldTrip structure or as EDF."),
    ("ALLEEG", "several EEGLAB data sets", "Save each as a .set file."),
    ("ALLERP", "several ERPLAB sets", "Save each as an .erp file."),
    ("STUDY", "an EEGLAB study", "Give its data sets, the .set files."),
)


def refuse_by_ending(path: Path) -> None:
    for endings, name, way_out in _FORMATS:
        if path.name.lower().endswith(tuple(endings.split())):
            raise not_read(path, name, way_out)


def not_read(path: Path, name: str, way_out: str = _IMPORT) -> InputError:
    return InputError(f"{path} is {name}, which cannot be read as a recording. {way_out}")


def unknown_format(path: Path) -> InputError:
    return InputError(
        f"{path} is in no format that can be read, such as FIF, CTF, KIT, 4D, EEGLAB, ERPLAB, "
        f"BrainVision, EDF, BDF, GDF, EGI, Curry, Neuroscan or FieldTrip. {_EXPORT}"
    )


def unknown_structure(path: Path, content: Struct) -> InputError:
    for variable, name, way_out in _STRUCTURES:
        if variable in content:
            return InputError(f"{path} seems to hold {name}, which cannot be read. {way_out}")
    return InputError(
        f"{path} holds neither an EEGLAB data set, an ERPLAB set, nor FieldTrip's trials or "
        "average of channels. Export one."
    )
