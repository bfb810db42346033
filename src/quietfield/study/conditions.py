"""What each job of a recording localizes: an average, pooled events, or a contrast."""

from dataclasses import dataclass
from typing import Any

from quietfield.base.errors import InputError
from quietfield.prepare.options import FLAGS
from quietfield.study.keys import KEYS, as_list, plain, require_keys, typed_value

_OWN = ("event", "condition", "minus", "reject")


@dataclass(frozen=True)
class Condition:
    """`name` goes into its jobs' names, and `title` into tables. `options` are typed flags."""

    name: str
    title: str
    options: dict[str, Any]


def read_conditions(config: dict[str, Any]) -> list[Condition]:
    """Take the keys that choose trials out of `config`. With none, the condition has no name."""
    given = config.pop("conditions", config.pop("condition", None))
    shared = {key: typed_value(key, config.pop(key)) for key in _OWN if key in config}
    if given in (None, [], {}):
        return [Condition("", "+".join(shared.get("event", ())), shared)]
    if shared.get("event"):
        raise InputError(
            "The keys event and conditions are at odds, because each chooses the trials. Keep "
            "event to pool them in one job, or conditions for a job each."
        )
    if not isinstance(given, dict):
        names = dict.fromkeys(typed_value("condition", name) for name in as_list(given))
        return [Condition(name, name, shared | {"condition": name}) for name in names]
    table = {name: _own_options(name, value) for name, value in given.items()}
    return [Condition(name, _title(name, own), shared | own) for name, own in table.items()]


def _title(name: str, own: dict[str, Any]) -> str:
    """A contrast is told by its name and its terms: `mismatch: deviant`, and then `− standard`."""
    chosen = "+".join(own.get("event", ())) or own.get("condition")
    return f"{name}: {chosen}" if own.get("minus") and chosen != name else name


def _own_options(name: str, value: Any) -> dict[str, Any]:
    if isinstance(value, dict):
        require_keys(value, _OWN, f"the condition {name!r}")
        own = {key: typed_value(key, each) for key, each in value.items()}
    elif _is_option(plain(name), value):
        raise InputError(
            f"The key {name} stands below [conditions], which makes it a condition. Move it above "
            f"that line. If it is a condition, write {name} = {{ event = [...] }}."
        )
    else:
        own = {"event": typed_value("event", value, f"The condition {name!r}")}
    if bool(own.get("event")) == ("condition" in own):
        raise InputError(
            f"The condition {name!r} must name either its events or an average, such as "
            f'{name} = ["left", "right"] or {name} = {{ condition = "left" }}.'
        )
    return own


def _is_option(key: str, value: Any) -> bool:
    """Whether a line reads as a key of the study. A condition may well be called `baseline`."""
    if key not in ("noise", "baseline", "head"):
        return key in KEYS
    try:
        FLAGS[key].convert(typed_value(key, value))
    except InputError:
        return False
    return True


def for_recording(conditions: list[Condition], averages: dict[str, str]) -> list[Condition]:
    """The conditions of one file. `averages` has the value that picks each, by its label."""
    pools = {
        c.name: c.options["event"] for c in conditions if c.title == c.name and "event" in c.options
    }
    options = conditions[0].options
    if not options.get("event") and "condition" not in options and averages:
        others = {
            label: pick
            for label, pick in averages.items()
            if not {label, pick} & set(options.get("minus", ()))
        }
        conditions = [
            Condition(label, label, options | {"condition": pick})
            if len(averages) > 1
            else Condition("", label, options)
            for label, pick in (others or averages).items()
        ]
    return [_spelt_out(each, averages, pools) for each in conditions]


def _spelt_out(
    condition: Condition, averages: dict[str, str], pools: dict[str, tuple[str, ...]]
) -> Condition:
    """With what is subtracted and rejected in its names, and labels as the file knows them."""
    names, title, options = [condition.name], condition.title, dict(condition.options)
    if "condition" in options and options["condition"] not in averages.values():
        options["condition"] = averages.get(options["condition"], options["condition"])
    if minus := options.get("minus"):
        options["minus"] = tuple(e for m in minus for e in pools.get(m, [averages.get(m, m)]))
        names.append(f"minus-{'+'.join(minus)}")
        title = f"{title or 'all'} − {'+'.join(minus)}"
    if reject := options.get("reject"):
        names.append(f"reject-{'+'.join(reject)}")
        title = f"{title} (reject {', '.join(reject)})".strip()
    return Condition("_".join(filter(None, names)).replace("−", "minus"), title, options)
