"""Options that were given, and that these data, this head model or this method cannot use.

They get a warning and not an error, because a study gives the same options to different recordings.
"""

from collections.abc import Sequence

from quietfield.core.warning import warn
from quietfield.methods.problem import Method
from quietfield.prepare.heads.choice import Head, is_tabulated
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.signal import Timing


def warn_of_unused(
    options: Options, methods: Sequence[Method], timing: Timing, head: Head, has_electrodes: bool
) -> None:
    has_own_points = is_tabulated(options.head) and options.source_space != "cortex"
    is_template_cortex = head.cortex is not None and not head.cortex.own
    unused = {
        "montage": options.montage is not None and not has_electrodes,
        "spacing": options.spacing != Options.spacing and (has_own_points or is_template_cortex),
        "subjects_dir": (
            options.subjects_dir is not None and options.subject is None and head.cortex is None
        ),
        "baseline": timing.outlined and not isinstance(options.baseline, str | None),
    }
    for name in filter(unused.__getitem__, unused):
        warn("option_unused", name=name)
