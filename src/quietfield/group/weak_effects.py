"""Fits the sources of an effect that is too weak to be seen in single people.

The source model ignores signs (a "blind" fit), so it finds what is largest in each person. If an
effect shows only in the mean, that is their background activity. The model is then fitted to the
estimated effect instead, with the variation between people as its noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from quietfield.base.arrays import Array, complement, gram, span, spectrum
from quietfield.core.site import Site
from quietfield.group.common import deviations
from quietfield.group.data import GroupData
from quietfield.group.design import Design
from quietfield.group.lattice import STEP, lattice
from quietfield.group.person import Person, Span
from quietfield.group.places import search
from quietfield.group.source_fit import SourceFit, fit_sources

ENOUGH_EXPLAINED = 0.6  # the blind fit is kept if it explains this share of the effect's power
# Each person's residual is scaled to this many times the variance of the mean. The estimate's error
# is common to everyone, and with smaller residuals it would be mistaken for more sources.
OWN_VARIANCE = 7.0
LOCAL_PATTERNS = 5  # further patterns that a change of a source's position or direction adds


@dataclass(frozen=True, eq=False)
class EstimatedEffect:
    """The estimated effect in one span of time, to which `people` are cut.

    `fitted` has the tested effect's field in each person, and `residuals` what the whole design
    leaves. Both are (components, bins).
    """

    people: list[Person]
    fitted: list[Array]
    residuals: list[Array]
    design: Design

    @classmethod
    def of(cls, people: Sequence[Person], cut: Span, design: Design) -> "EstimatedEffect":
        own = [person.cut_to([cut]) for person in people]
        group = GroupData.of(own)
        tested = deviations(group, design.nuisance_basis)
        pairs = zip(group.people, tested, strict=True)
        left = replace(group, people=[replace(p, window=effect[None]) for p, effect in pairs])
        to_own = [np.linalg.inv(person.conditions[0]) for person in group.people]
        residuals = [
            a @ b for a, b in zip(to_own, deviations(left, design.tested_basis), strict=True)
        ]
        fitted = [a @ b - c for a, b, c in zip(to_own, tested, residuals, strict=True)]
        return cls(own, fitted, residuals, design)

    def explained_by(self, fit: SourceFit) -> float:
        """The share of the effect's power, in its main time course, that the fit's fields span."""
        white = [a @ b for a, b in zip(fit.whiteners, self.fitted, strict=True)]
        course = spectrum(np.asarray(sum(gram(own.T) for own in white)))[1][:, 0]
        inside = [
            np.sum((span(whitener @ fields.T).T @ own @ course) ** 2)
            for whitener, fields, own in zip(fit.whiteners, fit.fields, white, strict=True)
        ]
        return float(sum(inside) / sum(np.sum((own @ course) ** 2) for own in white))

    @property
    def _shrunk(self) -> float:
        return float(np.sqrt(min(OWN_VARIANCE / len(self.people), 1)))

    def _stand_ins(self) -> list[Person]:
        """People who all have the estimated effect, with a part of their own residual as noise."""
        return [
            replace(
                person,
                window=(fitted / self._shrunk + residual)[None],
                background=gram(np.linalg.pinv(person.whitener) @ residual),
                temporal=gram(residual.T) / len(residual),
                trials=(1,),
            )
            for person, fitted, residual in zip(
                self.people, self.fitted, self.residuals, strict=True
            )
        ]

    def site_probabilities(self, sites: Sequence[Site], asked: int | None) -> Array:
        """That the effect needs each site, beside the others and the `asked` free sources."""
        return search(GroupData.of(self._stand_ins(), sites), asked).active

    def fit(self) -> SourceFit:
        """The sources of the estimated effect, with each person's own part left out."""
        found = fit_sources(self._stand_ins(), [(0, slice(None))], None)
        fields = self._without_own_part(found)
        filters = [
            np.linalg.pinv(w @ f.T) @ w for w, f in zip(found.whiteners, fields, strict=True)
        ]
        z = np.full(found.z.shape, np.nan)
        explained = np.zeros(len(filters))
        courses = self._courses(found)[0][: len(found.sources)]
        for index, (person, rows) in enumerate(zip(self.people, filters, strict=True)):
            left = person.effect - fields[index].T @ rows @ person.effect
            powers = [np.sum((found.whiteners[index] @ own) ** 2) for own in (left, person.effect)]
            explained[index] = 1 - powers[0] / powers[1]
            if person.noise_measured:
                rows = rows[: len(courses)]
                noise = np.sum(rows**2, axis=1) * np.vecdot(courses @ person.temporal, courses)
                z[index] = np.vecdot(rows @ person.effect, courses) / np.sqrt(noise)
        sources = [replace(each, scatter=each.scatter / self._shrunk) for each in found.sources]
        return SourceFit(sources, fields, found.whiteners, filters, z, explained, is_blind=False)

    def _courses(self, fit: SourceFit) -> Array:
        """(q, places, bins): the effect's moments, for each column of the tested basis."""
        moments = [rows @ fitted for rows, fitted in zip(fit.filters, self.fitted, strict=True)]
        return np.tensordot(self.design.tested_basis.T, np.array(moments), 1)

    def _without_own_part(self, fit: SourceFit) -> list[Array]:
        """Each person's fields, as a fit to everyone else would give them, to first order.

        Person i pulls a source's field by P·r·aᵀ·x / ((1 − h)·|a|²), for their residual r, their
        row x of the tested basis and leverage h, and the source's course a. P projects onto the
        changes that its place and direction allow. Subtracting that keeps a person's own noise from
        inflating their measured amplitude.
        """
        design, courses = self.design, self._courses(fit)
        steps = STEP * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        corrected = []
        for index, (person, whitener) in enumerate(zip(self.people, fit.whiteners, strict=True)):
            fields = fit.fields[index] @ whitener.T
            others = complement(span(fields.T))
            row = design.tested_basis[index] / design.residual_shares[index]
            for number, source in enumerate(fit.sources):
                about = lattice().stencil(source.position + steps)[0][:, 0]
                near = person.gain(about).reshape(-1, len(whitener)) @ whitener.T @ others
                local = others @ np.linalg.svd(near, full_matrices=False)[2][:LOCAL_PATTERNS].T
                pull = whitener @ self.residuals[index] @ (row @ courses[:, number])
                fields[number] -= local @ (local.T @ pull) / np.sum(courses[:, number] ** 2)
            corrected.append(np.linalg.solve(whitener, fields.T).T)
        return corrected


def fit_effect(people: Sequence[Person], cut: Span, design: Design) -> SourceFit:
    """The sources of the effect in that span.

    A span that fills most of the window gets a blind fit, which is kept if it explains the effect.
    So does any span of MEG, where people's orientations differ too much for their mean to be one
    source's field. Without measured noise, a blind fit cannot tell an effect from the background.
    """
    effect = EstimatedEffect.of(people, cut, design)
    fills_window = 2 * len(effect.people[0].temporal) > len(people[0].temporal)
    has_meg = all("MEG" in person.modality for person in people)
    if (fills_window or has_meg) and 2 * sum(person.noise_measured for person in people) >= len(
        people
    ):
        blind = fit_sources(people, [cut], None)
        if effect.explained_by(blind) >= ENOUGH_EXPLAINED:
            return blind
    return effect.fit()
