"""The truth of a twin experiment."""

from collections.abc import Mapping
from typing import Any

import attrs

from dafw._configuration import with_settings
from dafw._interfaces import ForwardModel


@attrs.frozen
class Twin:
    """A truth that is one more run of the scenario's own model, with these `changes` by dotted path.

    A later change to the model reaches the truth too, unless `changes` fixes that field.
    """

    changes: Mapping[str, Any] = attrs.field(factory=dict)

    def _model(self, model: ForwardModel) -> ForwardModel:
        return with_settings(model, self.changes)
