"""What a localization found, as plain data."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from quietfield.anatomy.atlas import Location, Named, template_atlas
from quietfield.anatomy.frames import Frames
from quietfield.anatomy.mri import surface_to_scanner
from quietfield.anatomy.places import Place
from quietfield.anatomy.spaces import from_head
from quietfield.anatomy.subject import KeptSubject
from quietfield.base.arrays import Array, transform
from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError, option, require_choice
from quietfield.base.records import from_dict
from quietfield.core.details import Details
from quietfield.core.diagnostic import Diagnostic
from quietfield.core.estimate import SourceMap, Track
from quietfield.core.posterior import Posterior
from quietfield.core.reuse import reusable
from quietfield.core.site import FRAMES
from quietfield.core.source import Source
from quietfield.head.cortex import Cortex
from quietfield.methods.dipoles.details import DipoleDetails
from quietfield.methods.linear.dics import Rhythm
from quietfield.methods.problem import Method
from quietfield.methods.registry import KNOWN
from quietfield.prepare.heads.coregistration import Coregistration
from quietfield.results.crossfit import DipoleFields
from quietfield.results.filters import FilterMaker, Filters
from quietfield.results.run import Run


@dataclass(frozen=True, eq=False)
class Sensors:
    """The sensor data of a result, with the projectors and the reference applied.

    Attributes:
        positions: The sensors' positions, in metres in the head frame.
        measured: (channels, times), the data in the window.
        modelled: (channels, times), the field that the sources explain.
        context: The data around the window, decimated for plotting, at `context_times`.
    """

    names: tuple[str, ...]
    types: tuple[str, ...]
    positions: Array
    measured: Array
    modelled: Array
    context_times: Array
    context: Array


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The sources that a method found, with the evidence for them, in SI units.

    Attributes:
        method: The method's name.
        sources: The sources, strongest first. Those at given sites come before the others.
        times: The times of the window's samples, in seconds.
        gof: The goodness of fit: the explained share of the spatially whitened data's power.
        chi2: The mean square of the whitened residual, which is near 1 if only noise is left.
        warnings: The warnings, as text.
        diagnostics: The code and the values of each warning, in the same order.
        map: The method's own source map, if it has one.
        other_maps: Maps that only some fits have, by name.
        posterior: The samples of `bayes`.
        track: The path of `moving-dipole`.
        details: Further facts that depend on the method.
        run: The versions, options and inputs that are needed to repeat the analysis.
        sensors: The measured and the modelled data.
    """

    method: str
    sources: list[Source]
    times: Array
    gof: float
    chi2: float
    warnings: list[str]
    map: SourceMap | None
    eigenvalues: Array | None
    posterior: Posterior | None
    track: Track | None
    details: dict[str, Any]
    run: dict[str, Any]
    sensors: Sensors
    frames: Frames
    _vertices: list[Array] = field(default_factory=list)
    _mri: str | None = None
    _filters: FilterMaker | None = None
    _subject: KeptSubject | None = None
    diagnostics: list[Diagnostic] = field(default_factory=list)
    _cortex: Cortex | None = None
    _named: Named | None = None  # None for the template's default atlas
    _dipole_filters: Filters | None = None
    _dipole_fields: DipoleFields | None = None
    _sample_gof: Array | None = None
    _coregistration: Coregistration | None = None
    _scanner: Array | None = None  # from surface RAS to the scanner, by the result's MRI
    other_maps: dict[str, SourceMap] = field(default_factory=dict)

    def __repr__(self) -> str:
        count = len(self.sources)
        return f"<Result of {self.method}: {count} source{'s' * (count != 1)}, gof {self.gof:.2f}>"

    @property
    def diffuse_share(self) -> float | None:
        """The share of the response's sensor power that is spread over the whole cortex.

        This part belongs to none of the sources. Only `bayes` and `dipole-fit` estimate it.
        """
        return None if self._dipoles is None else self._dipoles.diffuse_share

    @property
    def p_value(self) -> float | None:
        """The p-value of the window as a whole, against the hypothesis that it holds only noise.

        It decides whether any source is reported. It is exact with single trials, approximate for
        an average alone, and None if no noise was measured.
        """
        test = self._details.response
        return None if test is None else test.p_value

    def positions(self, frame: str = "head") -> Array:
        """The sources' positions, as (sources, 3) in metres.

        `frame` is `head`, `mri` (FreeSurfer's surface RAS), `scanner` (the MRI's own coordinates),
        `mni` (MNI305) or `mni152`. Without a FreeSurfer subject, MNI coordinates come from a
        template and are approximate.
        """
        points = np.array([source.position for source in self.sources]).reshape(-1, 3)
        return transform(self._from_head(frame), points)

    def places(self) -> list[Place]:
        """For each source, the smallest named part of the brain with about 80 % of its probability.

        That is an area of the atlas, a few areas, a part of a lobe, a lobe, or a phrase such as
        "deep, on the left". A nucleus is named only if it holds that much by itself.
        """
        found = [replace(each.place, areas=list(each.place.areas)) for each in self._places]
        return found if self._converged else [replace(each, probability=None) for each in found]

    def areas(self) -> list[list[tuple[str, float]]]:
        """For each source, the areas that its region overlaps, as (name, share), largest first.

        A point outside grey matter counts toward the nearest area, or else as "outside the atlas",
        so the shares sum to 1. The names come from `atlas`, which is by default the subject's
        parcellation, or else AAL with a brainstem. With a template's atlas, the shares allow for
        the template's own error. If a method gives no region, one of radius 10 mm is assumed, or 15
        mm with a template's atlas. To name a source in a paper, use `places`.
        """
        return [list(place.areas) for place in self._places]

    @property
    def _shown_map(self) -> SourceMap | None:
        """The map that figures show. `other_maps` has an entry only if it says more than `map`."""
        return next(iter(self.other_maps.values()), self.map)

    @property
    def _method(self) -> type[Method]:
        return KNOWN.get(self.method, Method)

    @cached_property
    def _run(self) -> Run:
        return from_dict(Run, self.run)

    @cached_property
    def _details(self) -> Details:
        """`details` as the record that the method declares."""
        return from_dict(self._method.details_type, self.details)

    @property
    def _atlas(self) -> str:
        return "AAL" if self._named is None else self._named.title

    @cached_property
    def _places(self) -> list[Location]:
        if self._named is not None:
            return self._named.places
        return _in_template(self.frames, self.sources)

    @property
    def _converged(self) -> bool:
        return self.posterior is None or bool(self.posterior.converged)

    @property
    def _rhythm(self) -> Rhythm | None:
        """The details if the sources are changes of band power, and otherwise None."""
        return self._details if isinstance(self._details, Rhythm) else None

    @property
    def _dipoles(self) -> DipoleDetails | None:
        """The details if the method was `bayes` or `dipole-fit`; or None."""
        return self._details if isinstance(self._details, DipoleDetails) else None

    def _from_head(self, frame: str) -> Array:
        require_choice("frame", frame, (*FRAMES, "scanner"))
        return self._head_to_scanner() if frame == "scanner" else from_head(self.frames, frame)

    def _to_scanner(self, mri: PathLike | None) -> Array:
        """The transform from surface RAS to the scanner. The subject's own MRI takes precedence."""
        if self._subject is not None and self._subject.to_scanner is not None:
            return self._subject.to_scanner
        if mri is not None:
            return surface_to_scanner(mri)
        if self._scanner is None:
            folder = self._subject and self._subject.folder
            lacking = f"{folder}/mri/T1.mgz is missing. " if folder else ""
            raise InputError(
                f"The scanner's coordinates need the MRI. {lacking}Localize with a FreeSurfer "
                f"subject that has one ({option('subject')}), or give {option('mri')} where the "
                "result is saved."
            )
        return self._scanner

    @property
    def _has_scanner(self) -> bool:
        """Whether the scanner's frame is known without reading a file."""
        of_subject = self._subject is not None and self._subject.to_scanner is not None
        return of_subject or self._scanner is not None

    def _head_to_scanner(self, mri: PathLike | None = None) -> Array:
        to_mri = from_head(self.frames, "mri")
        return np.asarray(self._to_scanner(mri or self._mri) @ to_mri)


@reusable
def _in_template(frames: Frames, sources: list[Source]) -> list[Location]:
    """The copies of a result that are printed, stored and drawn share this."""
    return [template_atlas(frames).place(source) for source in sources]
