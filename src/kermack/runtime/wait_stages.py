"""The stages that stand for drawn waits in one call of a method that keeps no clocks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from kermack.model import Model
from kermack.model.model import in_form
from kermack.model.staging import spans_of
from kermack.model.wait_forms import has_stages
from kermack.notes import warn_of
from kermack.runtime.checkpoint import read_checkpoint
from kermack.runtime.vary import Variation

if TYPE_CHECKING:
    from kermack.runtime.checkpoint import Resume


def staged_for_runs(model: Model, vary: Any, resume: Resume | None) -> Model:
    """The model in stages that serve every run of ``vary``, and those that are resumed. It warns of their error."""
    if not has_stages(model) or (vary is None and resume is None):
        return model
    clocked = model.flat.clocked
    spans = spans_of(clocked, Variation.of(clocked, vary).resolve(clocked))
    if resume is not None and (saved := read_checkpoint(resume).model.flat.staging):
        for label in spans.keys() & saved.spans.keys():
            ends = *spans[label], *saved.spans[label]
            spans[label] = min(ends), max(ends)
    model = in_form(model.source, spans)
    warn_of(model.flat.wait_notes)
    return model
