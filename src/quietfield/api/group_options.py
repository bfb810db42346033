"""The options that concern a group as a whole."""

from collections.abc import Sequence
from dataclasses import dataclass

from quietfield.anatomy.atlas import Atlas, template_atlas
from quietfield.anatomy.parcellations import choose_atlas
from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError, option, require_choice, require_range
from quietfield.core.site import Site
from quietfield.group.permutation import PERMUTATIONS, check_draws
from quietfield.group.person import bin_edges
from quietfield.group.places import MOST_SOURCES
from quietfield.noise.maxima import FALSE_ALARM_RATE
from quietfield.prepare.sites import in_mni152
from quietfield.read.types import Window
from quietfield.results.group import IN_MNI


@dataclass(frozen=True, kw_only=True)
class GroupOptions:
    """The options of a group analysis that do not affect any person's summary."""

    window: Window
    n_sources: int | None = None
    sites: Site | Sequence[Site] | None = None
    seed: int = 0
    source_space: str = "volume"
    atlas: PathLike | None = None
    permutations: int = PERMUTATIONS
    false_alarm_rate: float = FALSE_ALARM_RATE

    def check(self, for_power: bool = False) -> Atlas:
        """Refuse invalid options before anyone's data are prepared, and return the atlas."""
        if not for_power:
            bin_edges(self.window)
        elif self.sites or self.n_sources is not None:
            given = (
                option("site", python="sites=")
                if self.sites
                else option("sources", python="n_sources=")
            )
            raise InputError(
                f"A group's power is tested all over the brain, and no dipoles are fitted. Leave "
                f"out {given}. The result's table gives each person's power in any area."
            )
        if self.n_sources is not None:
            require_range("The number of shared sources", self.n_sources, 0, MOST_SOURCES)
        in_mni152(self.sites)
        require_range("The seed", self.seed, 0)
        check_draws(self.permutations, self.false_alarm_rate)
        require_choice("source space", self.source_space, ("volume", "cortex"))
        return choose_atlas(self.atlas, None, IN_MNI) or template_atlas(IN_MNI)
