"""What a report must say where its scores rest on correlation distances."""

from wuc_cli.core.comparison.measures import method_title
from wuc_cli.settings import CORRELATION_METHOD


def no_conclusion(method: str) -> str:
    return (
        "No conclusion is drawn, because noise alone raises correlation distances, and with them "
        f"the {method_title(method)} of any model. Use --method {CORRELATION_METHOD}, or "
        "crossnobis distances."
    )


def caveat(confounded: bool) -> str:
    """`confounded` says that the design is known to bias some distances more than others."""
    if confounded:
        return (
            "This is no evidence of structure by itself. In this design, noise alone gives "
            "correlation distances a pattern (see the warnings). The result stands only if that "
            "pattern is unrelated to the models, as when each subject has another random order."
        )
    return (
        "Correlation distances are biased, so this shows structure only if all conditions are "
        "measured equally well. They also depend on how strong each condition's response is."
    )
