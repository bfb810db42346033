"""Chooses and builds the head model that methods use, from the user's model or the defaults."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import mne
import numpy as np

from quietfield.anatomy import layers, template
from quietfield.anatomy.frames import Frames
from quietfield.anatomy.register import Registration
from quietfield.anatomy.spaces import from_head
from quietfield.base.arrays import Array, transform
from quietfield.base.errors import InputError, require_choice
from quietfield.core.reuse import reused
from quietfield.core.warning import warn
from quietfield.head import error as errors
from quietfield.head.bem import STEP, Bem, filling, inside, single_shell, sphere_values
from quietfield.head.cortex import Cortex
from quietfield.head.error import HeadError
from quietfield.head.model import HeadModel
from quietfield.head.sphere import Sphere
from quietfield.head.surfaces import Surface
from quietfield.head.table import LeadField, Table
from quietfield.prepare.heads import forward
from quietfield.prepare.heads.cortex import (
    asked_cortex,
    check_outside,
    forward_cortex,
    refuse_points,
)
from quietfield.prepare.heads.description import HeadDescription
from quietfield.prepare.heads.placement import (
    BRAIN_SHIFT,
    POOR_FIT,
    Placement,
    check_brain,
    check_scalp,
    check_unregistered,
)
from quietfield.prepare.heads.spheres import build_sphere
from quietfield.prepare.options import Centered, Options
from quietfield.prepare.sensors.channels import types_of
from quietfield.prepare.sensors.coils import by_mne, stand_ins
from quietfield.prepare.sensors.electrodes import Electrodes

HeadLike: TypeAlias = mne.bem.ConductorModel | mne.Forward | LeadField | str | None
CHILD = 0.82  # a head below this share of the template's size (a large adult's) is a child's
NEAREST_COIL = 0.008


@dataclass(frozen=True, eq=False)
class Head:
    """A head model, its description, and the MNE vertex numbers of its points."""

    model: HeadModel
    description: HeadDescription
    vertices: list[Array] = field(default_factory=list)
    error: HeadError = field(default_factory=HeadError)
    cortex: Cortex | None = None
    measured: bool = True  # whether the electrode positions were measured on this person
    where: Placement | None = None


def is_tabulated(head: object) -> bool:
    """Whether the model has its own channels, and so needs no sensor positions."""
    if isinstance(head, str):
        require_choice("head", head, ("template", "sphere"))
    if head is None or isinstance(head, str | Centered | mne.bem.ConductorModel):
        return False
    if isinstance(head, LeadField | mne.Forward):
        return True
    raise InputError(
        "head must be None, 'template', 'sphere', an MNE sphere or BEM solution, an mne.Forward "
        f"or a LeadField, not {type(head).__name__}."
    )


def expects_sphere(options: Options, has_eeg: bool) -> bool:
    """Whether `place_head` will probably give a sphere's formulas, and not a table."""
    head = options.head
    if options.source_space != "volume":
        return False
    if head is None:
        return not has_eeg and options.subject is None
    if isinstance(head, mne.bem.ConductorModel):
        return bool(head["is_sphere"])
    return isinstance(head, Centered) or (isinstance(head, str) and head == "sphere")


def place_head(
    options: Options,
    info: mne.Info,
    names: Sequence[str],
    electrodes: Electrodes | None,
    in_mni: Array | None = None,
) -> tuple[Head, Frames]:
    """The head model that the options ask for, and the frames that its positions convert to."""
    plan, cortex = _Plan.of(options, info, names, electrodes), None
    if in_mni is not None:
        to_head = np.linalg.inv(from_head(plan.where.frames, "mni152"))
        plan = replace(plan, nodes=transform(to_head, in_mni))
    elif (cortex := forward_cortex(options) or asked_cortex(options, plan.where)) is not None:
        plan = replace(plan, nodes=cortex.points[cortex.used], on_cortex=True)
    head = {"sphere": plan.sphere, "given": plan.given}.get(plan.kind, plan.shaped)()
    description = replace(head.description, exact=bool(options.exact_head))
    if cortex is not None:
        head = replace(head, cortex=cortex, vertices=cortex.used_vertices)
        description = replace(
            description,
            points=len(cortex.used),
            source_space="surface",
            cortex="own" if cortex.own else "template",
        )
    if (fit := plan.where.on_subject) is not None and plan.kind != "template":
        description = _fitted(description, fit)
    error = HeadError() if options.exact_head else plan.error(head)
    return replace(
        head, description=description, error=error, measured=plan.where.measured, where=plan.where
    ), plan.where.frames


def describe_head(
    options: Options, info: mne.Info, names: Sequence[str], electrodes: Electrodes | None
) -> HeadDescription:
    """The description that `place_head` would give, without computing a lead field."""
    plan = _Plan.of(options, info, names, electrodes)
    if plan.kind == "sphere":
        return plan.sphere().description
    return _fitted(HeadDescription(kind=plan.kind), plan.fit())


def _under_coils(sphere: Sphere) -> Sphere:
    """The sphere enlarged to just under the coils. Its MEG field does not depend on the radius."""
    return replace(sphere, radius=float(sphere.sensors.coils[0, 6].min()) - NEAREST_COIL)


def _fitted(description: HeadDescription, fit: Registration) -> HeadDescription:
    residual = fit.residual * 1e3 if np.isfinite(fit.residual) else None
    return replace(description, residual_mm=residual, fitted_to=fit.basis)


@dataclass(frozen=True, eq=False)
class _Plan:
    """`kind` is sphere, template, subject, or given for the user's own BEM or table."""

    options: Options
    info: mne.Info
    names: Sequence[str]
    is_eeg: Array
    electrodes: Electrodes | None
    where: Placement
    kind: str
    nodes: Array | None = None  # the only points at which fields are needed, if any
    on_cortex: bool = False

    @classmethod
    def of(
        cls, options: Options, info: mne.Info, names: Sequence[str], electrodes: Electrodes | None
    ) -> "_Plan":
        head: Any = options.head
        is_eeg = types_of(info, names) == "eeg"
        where = Placement.of(options, info, electrodes, not is_eeg.all())
        if is_tabulated(head) or (
            isinstance(head, mne.bem.ConductorModel) and not head["is_sphere"]
        ):
            kind = "given"
        elif head is None and is_eeg.any():
            kind = "subject" if where.subject and where.subject.layers else "template"
        elif head is None and where.subject and where.subject.inner_skull:
            kind = "subject"
        else:
            kind = head if isinstance(head, str) else "sphere"
        return cls(options, info, names, is_eeg, electrodes, where, kind)

    def of_kind(self, eeg: bool) -> list[str]:
        return [name for name, own in zip(self.names, self.is_eeg, strict=True) if own == eeg]

    def sphere(self) -> Head:
        head = None if isinstance(self.options.head, str) else self.options.head
        plain = stand_ins(self.info, self.of_kind(eeg=False))
        sphere, description = build_sphere(
            head, plain or self.info, self.names, self.electrodes, self.where.points
        )
        if plain is None and self.nodes is None:
            return Head(sphere, description)
        if self.nodes is None:
            points = sphere.grid(STEP)
        elif self.is_eeg.any():
            points = self._within(sphere.confine(self.nodes))
        else:
            points = self._within(_under_coils(sphere).confine(self.nodes))
        values = sphere_values(sphere, points)
        if plain is not None:
            values[..., ~self.is_eeg] = self._custom_coils(sphere.center, points)
        return Head(self._table(points, values, np.eye(len(self.names))), description)

    def _within(self, allowed: Array) -> Array:
        """Return `allowed`, the points whose fields are used for the nodes, after checking them."""
        if self.on_cortex and self.nodes is not None:
            check_outside(self.nodes, allowed)
        return allowed

    def _custom_coils(self, center: Array, points: Array) -> Array:
        solution = by_mne(self.info, center, points)
        rows = [solution.ch_names.index(name) for name in self.of_kind(eeg=False)]
        return forward.unpack(solution, rows)[1]

    def _table(self, points: Array, values: Array, mixing: Array, any_grid: bool = True) -> Table:
        """A lead-field table. With `nodes`, the values belong to them in place of `points`."""
        if self.nodes is not None:
            points, any_grid = self.nodes, False
        table = Table.build(points, values, mixing, 3 if self.is_eeg.any() else 2)
        return replace(table, any_grid=any_grid)

    def given(self) -> Head:
        head: Any = self.options.head
        if is_tabulated(head):
            kind, found = forward.tabulated(head, self.info, self.names)
        else:
            kind = f"{len(head['surfs'])}-layer BEM"
            found = forward.from_bem(
                head,
                self.info,
                self.names,
                self.electrodes,
                self.where.to_mri,
                self.options.spacing,
            )
        places, values, mixing, vertices = found
        self._check_transform(places)
        space = head["src"].kind if isinstance(head, mne.Forward) else None
        if self.nodes is not None and not (self.on_cortex and forward.is_on_mesh(head)):
            whole = Table.build(places, values, mixing, 3)
            if self.on_cortex and not whole.continuous:
                raise refuse_points()
            if whole.n_directions == 1:
                raise InputError(
                    "A group analysis needs the lead field in all three directions, and this "
                    "forward solution has only one. Give it with free orientations."
                )
            values = whole.whole_gain(self._within(whole.confine(self.nodes)))
        table = self._table(places, values, mixing, any_grid=False)
        description = HeadDescription(
            kind=kind, points=len(places), interpolated=table.continuous, source_space=space
        )
        return Head(table, description, vertices)

    def _check_transform(self, sources: Array) -> None:
        """Check the transform against the head model's best surface, or the subject's scalp."""
        head: Any = self.options.head
        where = self.where
        limit = None if where.subject and where.subject.scalp else BRAIN_SHIFT
        if isinstance(head, mne.bem.ConductorModel) and where.to_mri is not None:
            outer, inner = head["surfs"][0], head["surfs"][-1]
            if limit is not None and len(head["surfs"]) == 3:
                check_scalp(Surface(outer["rr"], outer["tris"]), where.to_mri, where.points)
                limit = None
            check_brain(transform(np.linalg.inv(where.to_mri), inner["rr"]), where.points, limit)
        elif isinstance(head, mne.Forward) and self._given_as() != "sphere":
            check_brain(sources, where.points, limit)
        elif isinstance(head, mne.Forward):
            check_unregistered(sources, head["src"].kind == "discrete", where.points)

    def fit(self) -> Registration:
        """The fit from the head frame to that of the BEM's layers. Warn if it is poor."""
        fit = self.where.on_template
        size = 1 / np.cbrt(np.linalg.det(fit.matrix))
        if self.kind == "subject" and self.where.on_subject is not None:
            if size < CHILD and self.is_eeg.any():
                warn("subject_of_child", size=size)
            return self.where.on_subject
        if not 0.4 < size < 1.6:
            raise InputError(
                f"The head is {size:.2g} times the size of an adult's. Check the unit of the "
                "electrodes and head points."
            )
        if size < CHILD:
            warn("head_of_child", size=size)
        if fit.residual > POOR_FIT:
            warn("template_fits_poorly", residual_mm=fit.residual * 1e3, fitted_to=fit.basis)
        return fit

    def shaped(self) -> Head:
        """The template's or the subject's head. With the template, MEG defaults to a sphere."""
        fit, subject = self.fit(), self.where.subject if self.kind == "subject" else None
        bem = None
        if subject and subject.inner_skull and not self.is_eeg.any():
            inner = layers.shell(subject.inner_skull)
        else:
            bem = layers.solved(*subject.layers) if subject else template.bem()
            inner = bem.brain
        inner = inner.moved(np.linalg.inv(fit.matrix))
        meg, plain, sphere = self.of_kind(eeg=False), None, None
        if meg:
            plain = stand_ins(self.info, meg)
            sphere = build_sphere(None, plain or self.info, meg, None, self.where.points)[0]
        meg_model = "sphere" if self.options.head is None and not subject else "single shell"
        places, from_electrodes = None, np.zeros((0, 0))
        if bem and self.electrodes is not None and self.is_eeg.any():
            own, from_electrodes = self.electrodes.layout(self.of_kind(eeg=True))
            places = transform(fit.matrix, own) if subject else self.where.template_electrodes(own)
            forward.require_on_scalp(bem.scalp, places, f"the {self.kind}")
        mixing = forward.joined(self.is_eeg, np.eye(len(meg)), from_electrodes)
        inputs = inner, sphere, meg_model, bem, places, fit.matrix, mixing
        compute = partial(self._tabulated, *inputs, has_custom_coils=bool(plain))
        if plain:  # MNE defines those coils, and their definitions may change
            table = compute()
        else:
            wanted = self.nodes, self.on_cortex
            table = reused("shaped head", (inputs, wanted), compute, not (meg or self.on_cortex))
        description = HeadDescription(
            kind=self.kind, points=len(table.points), meg=meg_model if meg else None
        )
        return Head(table, _fitted(description, fit))

    def _tabulated(
        self,
        inner: Surface,
        sphere: Sphere | None,
        meg_model: str,
        bem: Bem | None,
        electrodes: Array | None,
        to_bem: Array,
        mixing: Array,
        has_custom_coils: bool,
    ) -> Table:
        """Inside the `inner` skull: the lead field of the `sphere`'s coils and the electrodes."""
        points = filling(inner) if self.nodes is None else self._within(inside(inner, self.nodes))
        parts = []
        if sphere is not None:
            under = _under_coils(sphere)
            if self.nodes is None:
                points = points[np.linalg.norm(points - under.center, axis=1) < under.radius]
            else:
                points = under.confine(points)
            field_at = (
                partial(self._custom_coils, sphere.center)
                if has_custom_coils
                else partial(sphere_values, sphere)
            )
            in_sphere = meg_model == "sphere"
            parts.append(field_at(points) if in_sphere else single_shell(field_at, inner, points))
        if bem is not None and electrodes is not None:
            parts.append(bem.potentials(points, electrodes, to_bem))
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
        return self._table(points, values, mixing)

    def error(self, head: Head) -> HeadError:
        """The typical error of a head model of this kind."""
        known = {"subject": "own", "given": self._given_as()}.get(self.kind, self.kind)
        if known == "own" and self.options.subject == "fsaverage":
            known = "template"
        if known == "sphere" and self.where.points.scalp() is None and self.options.head is None:
            known = "guessed"
        found = []
        if n_meg := int(np.sum(~self.is_eeg)):
            found.append(
                errors.of_meg("sphere" if head.description.meg == "sphere" else known, n_meg)
            )
        if self.is_eeg.any():
            found.append(errors.of_eeg(known, int(self.is_eeg.sum()), self.where.measured))
        center = transform(np.linalg.inv(self.where.on_template.matrix), template.CENTER)
        is_brought = not isinstance(self.options.head, str | None)
        return replace(errors.combined(found, center), may_be_exact=is_brought)

    def _given_as(self) -> str:
        """The kind of the user's head model: `sphere` (no MRI), `template` or `own`."""
        head: Any = self.options.head
        if isinstance(head, mne.Forward):
            if np.allclose(head["mri_head_t"]["trans"], np.eye(4)):
                return "sphere"
            if head["src"][0].get("subject_his_id") == "fsaverage":
                return "template"
        return "template" if self.options.trans == "fsaverage" else "own"
