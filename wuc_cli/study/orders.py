"""A model without names follows the data's order, which trials may make differ between subjects."""

from collections.abc import Sequence
from contextlib import suppress

from wuc_cli.core.results import RdmSet
from wuc_cli.errors import InputError, listing
from wuc_cli.record import Record, recording
from wuc_cli.sources.bold.tables import read_events
from wuc_cli.sources.naming import matching_names, renamed
from wuc_cli.study.plan import Recipe, Subject


def refuse_differing_orders(
    models: Sequence[RdmSet], subjects: Sequence[Subject], recipe: Recipe
) -> None:
    bare = next((model for model in models if not model.labelled), None)
    if bare is None or recipe.order:
        return
    orders = {s.name: order for s in subjects if (order := _order_of_trials(s, recipe))}
    fullest = max(orders, key=lambda name: len(orders[name]), default="")
    for name, order in orders.items():
        shared = [condition for condition in orders[fullest] if condition in order]
        if shared != [condition for condition in order if condition in shared]:
            raise InputError(
                f"{bare.origin}: names no conditions, and the subjects' trials put them in "
                f"different orders: {fullest} has {listing(orders[fullest], 8)}, but {name} has "
                f"{listing(order, 8)}. List the conditions in the model's order, with one name on "
                "each line, and give that file to --order; or label the model's rows and columns."
            )


def _order_of_trials(subject: Subject, recipe: Recipe) -> list[str]:
    """Empty where the events cannot be read, which the subject's own steps will report."""
    with suppress(InputError), recording(Record(silent=True)):
        tables = [
            read_events(run.files.events, recipe.glm.condition_column) for run in subject.runs
        ]
        stored = {name: name for events in tables for name in events.conditions}
        names = renamed(stored, list(recipe.rename), subject.name)
        return list(
            dict.fromkeys(
                new
                for old, new in names.items()
                if not recipe.select or any(matching_names(p, (old, new)) for p in recipe.select)
            )
        )
    return []
